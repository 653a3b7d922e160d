//! The interactive view: drawing, and keys.

use super::sample::{Monitor, Sample};
use super::{jobs, view};
use crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use crossterm::style::{Attribute, Print, SetAttribute};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};
use farmem_launch::Error;
use farmem_settings::{MIN_LOCAL_BYTES, parse_budget, size};
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

const KEYS: &str = "up/down select   +/- budget by a quarter   b type a budget   q quit";
/// The longest time between looks at whether a signal has asked us to stop.
const SIGNAL_PERIOD: Duration = Duration::from_millis(250);

pub(super) fn run(monitor: Monitor, interval: Duration) -> io::Result<()> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [libc::SIGTERM, libc::SIGINT] {
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }
    let _terminal = FullScreen::enter()?;
    let mut screen = Screen { monitor, selected_pid: 0, typed: None, notice: String::new() };
    screen.draw()?;
    while !stop.load(Relaxed) {
        if event::poll(interval.saturating_sub(screen.monitor.age()).min(SIGNAL_PERIOD))? {
            if matches!(event::read()?, Event::Key(key) if screen.press(key).is_break()) {
                break;
            }
        } else if screen.monitor.age() >= interval {
            screen.monitor.refresh();
        } else {
            continue;
        }
        screen.draw()?;
    }
    Ok(())
}

/// Puts the terminal back when dropped.
struct FullScreen;

impl FullScreen {
    fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let entered = Self;
        execute!(io::stdout(), terminal::EnterAlternateScreen, terminal::DisableLineWrap)?;
        execute!(io::stdout(), cursor::Hide)?;
        Ok(entered)
    }
}

impl Drop for FullScreen {
    fn drop(&mut self) {
        _ = execute!(io::stdout(), cursor::Show, terminal::EnableLineWrap);
        _ = execute!(io::stdout(), terminal::LeaveAlternateScreen);
        _ = terminal::disable_raw_mode();
    }
}

struct Screen {
    monitor: Monitor,
    selected_pid: u32,
    /// The budget being typed.
    typed: Option<String>,
    /// The result of the last key.
    notice: String,
}

impl Screen {
    /// The selected row, which is the first if the chosen program has ended.
    fn position(&self) -> usize {
        let is_selected = |sample: &Sample| sample.program.pid == self.selected_pid;
        self.monitor.samples().iter().position(is_selected).unwrap_or(0)
    }

    fn select(&mut self, step: isize) {
        let sample = self.monitor.samples().get(self.position().saturating_add_signed(step));
        self.selected_pid = sample.map_or(self.selected_pid, |sample| sample.program.pid);
    }

    fn press(&mut self, key: KeyEvent) -> ControlFlow<()> {
        self.notice.clear();
        if key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL) {
            return ControlFlow::Break(());
        }
        match (self.typed.take(), key.code) {
            (Some(typed), KeyCode::Enter) => self.change_budget(|_| parse_budget(&typed)),
            (Some(_), KeyCode::Esc) => {}
            (Some(mut typed), code) => {
                match code {
                    KeyCode::Char(character) => typed.push(character),
                    KeyCode::Backspace => _ = typed.pop(),
                    _ => {}
                }
                self.typed = Some(typed);
            }
            (None, KeyCode::Char('q') | KeyCode::Esc) => return ControlFlow::Break(()),
            (None, KeyCode::Up | KeyCode::Char('k')) => self.select(-1),
            (None, KeyCode::Down | KeyCode::Char('j')) => self.select(1),
            (None, KeyCode::Char('+' | '=')) => {
                self.change_budget(|bytes| Ok(bytes.saturating_add(bytes / 4)));
            }
            (None, KeyCode::Char('-')) => {
                self.change_budget(|bytes| Ok((bytes - bytes / 4).max(MIN_LOCAL_BYTES)));
            }
            (None, KeyCode::Char('b')) => self.typed = Some(String::new()),
            (None, _) => {}
        }
        ControlFlow::Continue(())
    }

    /// Acts on the program that was on the screen, and never on one that took its row.
    fn change_budget(&mut self, from_current: impl FnOnce(u64) -> Result<u64, Error>) {
        let mut programs = self.monitor.samples().iter().map(|sample| &sample.program);
        let Some(program) = programs.find(|program| program.pid == self.selected_pid) else {
            self.notice = "The program has ended.".into();
            return;
        };
        if program.has_only_a_limit() {
            let limit = from_current(program.limit_bytes().unwrap_or(0))
                .and_then(|bytes| size::exact(bytes).parse());
            self.notice = match limit.and_then(|limit| program.set_limit(limit)) {
                Ok(None) => "The job's limit has been changed.".into(),
                Ok(Some(error)) | Err(error) => error.to_string(),
            };
            return;
        }
        let bytes = from_current(program.budget_bytes().unwrap_or(MIN_LOCAL_BYTES));
        self.notice = match bytes.and_then(|bytes| program.set_budget(bytes).map(|()| bytes)) {
            Ok(bytes) => format!("The budget of {} is now {}.", program.pid, size::display(bytes)),
            Err(error) => error.to_string(),
        };
    }

    fn footer(&self) -> Vec<String> {
        let last = match &self.typed {
            Some(typed) => format!("New budget of {} (Esc cancels): {typed}_", self.selected_pid),
            None => KEYS.into(),
        };
        self.notice.lines().map(str::to_owned).chain([last]).collect()
    }

    fn lines(&self, height: usize) -> Vec<(Attribute, String)> {
        let (samples, position, footer) = (self.monitor.samples(), self.position(), self.footer());
        let details = samples.get(position).map_or(vec![view::NOTHING_RUNS.into()], view::details);
        let is_selected =
            |group: &&[Sample]| group.iter().any(|it| it.program.pid == self.selected_pid);
        let job = jobs::groups(samples).find(is_selected).map(jobs::lines).unwrap_or_default();
        let details = [job, details].concat();
        let room = height.saturating_sub(details.len() + footer.len() + 2).max(1);
        let first = (position + 1).saturating_sub(room);
        let mut lines = vec![(Attribute::Bold, view::heading())];
        for (index, sample) in samples.iter().enumerate().skip(first).take(room) {
            let style = if index == position { Attribute::Reverse } else { Attribute::Reset };
            lines.push((style, view::row(sample)));
        }
        let plain = |line| (Attribute::Reset, line);
        lines.extend([String::new()].into_iter().chain(details).map(plain));
        lines.resize(height.saturating_sub(footer.len()), plain(String::new()));
        lines.extend(footer.into_iter().map(|line| (Attribute::Bold, line)));
        lines
    }

    fn draw(&mut self) -> io::Result<()> {
        if self.typed.is_none() {
            self.select(0);
        }
        let (columns, rows) = terminal::size()?;
        let mut frame = Vec::new();
        for (row, (style, line)) in (0..rows).zip(self.lines(rows.into())) {
            let line = format!("{line:.*}", usize::from(columns));
            queue!(frame, cursor::MoveTo(0, row), Clear(ClearType::UntilNewLine))?;
            queue!(frame, SetAttribute(style), Print(line), SetAttribute(Attribute::Reset))?;
        }
        io::stdout().write_all(&frame)?;
        io::stdout().flush()
    }
}
