//! Words the hint for a site.

use super::expression::{self, Target};
use super::pattern::Pattern;

/// Larger windows save no more round trips, and take room from other pages.
const MAX_RDAHEAD: u64 = 64;
/// In shorter runs, `seq` saves less than it costs.
const MIN_SEQ_RUN_PAGES: u64 = 8;
/// Stands for an address that could not be read off the line.
pub const PLACEHOLDER: &str = "ADDRESS";

#[derive(Debug)]
pub struct Suggestion {
    /// The line to paste before the site.
    pub text: String,
    pub write: bool,
    pub rdahead: i64,
    pub seq: bool,
}

/// What is known of a site.
pub struct Evidence<'a> {
    pub rust: bool,
    pub source: Option<&'a str>,
    pub column: u32,
    pub pattern: Pattern,
    /// Whether the faulting access mostly writes.
    pub stores: bool,
    /// Whether the page is mostly written, by that access or a later one.
    pub written: bool,
    /// Whether the faults are mostly inside a call, before which the hint runs only once.
    pub in_call: bool,
}

pub fn suggest(site: &Evidence) -> Suggestion {
    let target = site.source.and_then(|line| expression::target(line, site.column, site.stores));
    let Target { address, size, assigned } =
        target.unwrap_or(Target { address: PLACEHOLDER.into(), size: None, assigned: false });
    let write = site.written || assigned;
    let (direction, run_pages) = match site.pattern {
        Pattern::Forward(pages) => (1, pages),
        Pattern::Backward(pages) => (-1, pages),
        Pattern::Strided(_) | Pattern::Random => (0, 1),
    };
    let rdahead = direction * run_pages.saturating_sub(1).min(MAX_RDAHEAD).cast_signed();
    let seq = run_pages >= MIN_SEQ_RUN_PAGES && !site.in_call;
    let (name, dot, yes) =
        if site.rust { ("hint_fault!", "", "true") } else { ("hint_fault", ".", "1") };
    let arguments = [
        ("mut", write.then(|| yes.to_owned())),
        ("size", size),
        ("rdahead", (rdahead != 0).then(|| rdahead.to_string())),
        ("seq", seq.then(|| yes.to_owned())),
    ];
    let arguments: String = arguments
        .into_iter()
        .filter_map(|(key, value)| Some(format!(", {dot}{key} = {}", value?)))
        .collect();
    Suggestion { text: format!("{name}({address}{arguments});"), write, rdahead, seq }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_a_hint_in_the_language_of_the_site() {
        let (source, pattern) = (Some("a[i] = 0;"), Pattern::Backward(1000));
        let site = Evidence {
            rust: false,
            source,
            column: 0,
            pattern,
            stores: true,
            written: true,
            in_call: false,
        };
        assert_eq!(suggest(&site).text, "hint_fault(&a[i], .mut = 1, .rdahead = -64, .seq = 1);");
        let site = Evidence { rust: true, pattern: Pattern::Forward(4), ..site };
        assert_eq!(suggest(&site).text, "hint_fault!(&a[i], mut = true, rdahead = 3);");
        let site = Evidence { source: Some("a[i] += 1;"), stores: false, written: false, ..site };
        assert!(suggest(&site).write);
        let site = Evidence { source: None, pattern: Pattern::Random, ..site };
        assert_eq!(suggest(&site).text, "hint_fault!(ADDRESS);");
    }
}
