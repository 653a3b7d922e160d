//! What every report says under a site.

use farmem_settings::size;

use super::duration;
use crate::analysis::{Advice, Data, RUNAHEAD_SHARE, Site};

impl Site {
    /// Its data, and then its advice. Any code in them is safe to use as they say.
    pub fn advice_lines(&self) -> Vec<String> {
        let mut lines: Vec<_> = self.data.iter().map(data).collect();
        match &self.advice {
            Advice::Words(words) => lines.push(format!("advice: {words}")),
            Advice::Leave(reason) => lines.push(format!("leave this alone: {reason}")),
            Advice::Patch(patch) => {
                lines.push(format!("predicted gain: {}", duration(patch.gain_ns)));
                if self.runahead >= RUNAHEAD_SHARE {
                    lines.push(
                        "with a server or a disk, leave this alone: runahead covers it there"
                            .into(),
                    );
                }
                if let Some(hint) = self.hint_above() {
                    lines.push(format!("hint: {hint}"));
                } else if let Some(change) = patch.change() {
                    lines.push(match change.before.len() {
                        1 => format!("line {} becomes:", change.line),
                        count => format!(
                            "lines {} to {} become:",
                            change.line,
                            change.line as usize + count - 1
                        ),
                    });
                    let indent =
                        |line: &String| line.len() - line.trim_start_matches([' ', '\t']).len();
                    let shared =
                        change.after.iter().filter(|it| !it.trim().is_empty()).map(indent).min();
                    let unindented = |line: &String| {
                        format!("  {}", line.get(shared.unwrap_or(0)..).unwrap_or_default())
                    };
                    lines.extend(change.after.iter().map(unindented));
                }
            }
        }
        lines
    }
}

fn data(data: &Data) -> String {
    let share =
        if data.share < 0.95 { format!(" ({:.0}%)", 100.0 * data.share) } else { String::new() };
    let what = if data.several { "blocks of" } else { "a block of" };
    let place = data.frame.as_ref().map(|frame| format!(", allocated at {}", frame.location));
    format!("data{share}: {what} {}{}", size::display(data.bytes), place.unwrap_or_default())
}
