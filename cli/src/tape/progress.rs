//! Says how far a recording has come, while its program runs.

use farmem_tape::Trace;
use indicatif::{HumanCount, ProgressBar};
use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

const TERMINAL_PERIOD: Duration = Duration::from_millis(500);
/// Elsewhere each report is a line. The wait for the next doubles, up to the end of this range.
const LOG_PERIODS: std::ops::Range<Duration> = Duration::from_secs(2)..Duration::from_secs(300);

/// Runs `wait`, and meanwhile reports on the traces in `drafts`.
pub(super) fn shown<T>(drafts: &Path, wait: impl FnOnce() -> T) -> T {
    let (running, ended) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let (line, began) = (ProgressBar::new_spinner(), Instant::now());
            let mut period = if line.is_hidden() { LOG_PERIODS.start } else { TERMINAL_PERIOD };
            while ended.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                let looked = Instant::now();
                let files = fs::read_dir(drafts).into_iter().flatten().flatten();
                let touches = files.map(|it| Trace::accesses_so_far(&it.path())).max().unwrap_or(0);
                let (touches, seconds) = (HumanCount(touches), began.elapsed().as_secs());
                let text = format!("farmem: recording: {touches} touches of pages in {seconds} s");
                if line.is_hidden() {
                    _ = io::stderr().write_all(format!("{text}\n").as_bytes());
                    period = LOG_PERIODS.end.min(2 * period);
                } else {
                    line.set_message(text);
                    // Counting a long trace must not take much of a CPU.
                    period = TERMINAL_PERIOD.max(20 * looked.elapsed());
                }
            }
            line.finish_and_clear();
        });
        let result = wait();
        drop(running);
        result
    })
}
