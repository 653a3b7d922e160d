//! The page and the flame graph in Chromium, on a program whose file name and comments are markup.

use std::fs;
use std::path::Path;

use farmem_tests::{Compile, Recording, Run};

use crate::{recorded, source};

const MARKUP: &str = r#"</pre></script>]]><img src=x onerror="document.title='ran'">&amp;"#;
/// Clicks as a user would, and leaves what it saw in the title.
const PROBE: &str = r##"<script>
const column = () => [...document.querySelectorAll("#sites tbody tr")].map((row) => +row.cells[2].dataset.key);
const before = column();
const heading = document.querySelectorAll("#sites th")[2];
heading.click();
heading.click();
const frame = [...document.querySelectorAll(".frame")].find((each) => each.textContent.startsWith("play_round"));
const width = () => frame.querySelector("rect").getBoundingClientRect().width / document.querySelector("#flame").clientWidth;
const narrow = width();
frame.dispatchEvent(new Event("click"));
document.title = JSON.stringify({
  sorted: before.length > 4 && `${column()}` === `${before.reverse()}`,
  zoomed: narrow > 0.01 && narrow < 0.6 && width() > 0.99,
  injected: document.querySelectorAll("img, i").length,
  excerpt: [...document.querySelectorAll("mark")].some((line) => line.textContent.includes("/script>]]><img")),
  bars: document.querySelectorAll("#timeline .bar").length > 10 && document.querySelectorAll("#budgets .bar").length > 3,
  requests: performance.getEntriesByType("resource").length,
});
</script>"##;

fn hostile_recording() -> Recording {
    let directory = farmem_tests::tempdir().unwrap();
    let text = fs::read_to_string(source("fltrace_planted.c"))
        .unwrap()
        .replace("site: lookup", &format!("{MARKUP}\u{1b}[2J"));

    let path = directory.path().join("<i>&'.c");
    fs::write(&path, text).unwrap();
    let program = Compile::new(&path).flags(["-I".as_ref(), source("").as_os_str()]).build();
    let recording = recorded(program, &[], "300");
    for (command, name) in [("html", "page.html"), ("flamegraph", "graph.svg")] {
        recording
            .read(&[command, "-o", recording.directory.path().join(name).to_str().unwrap()])
            .assert_success();
    }
    let text = recording.read(&["report"]).text();
    assert!(text.contains(MARKUP) && !text.contains('\u{1b}'), "{text}");
    recording
}

/// The document once its scripts have run.
fn rendered(page: &Path) -> String {
    let profile = farmem_tests::tempdir().unwrap();
    // SAFETY: the call has no requirements.
    let as_root = unsafe { libc::geteuid() } == 0;
    let offline = [
        "--disable-quic",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ];
    let run = Run::new(std::env::var_os("CHROMIUM").unwrap_or("chromium".into()))
        .args(["--headless", "--disable-gpu", "--no-first-run", "--dump-dom"])
        .args(offline)
        .args(as_root.then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", profile.path().display()));
    run.arg(page).output().assert_success().text()
}

#[test]
fn the_page_and_the_graph_work_and_keep_markup_as_text() {
    let recording = hostile_recording();
    let page = recording.directory.path().join("page.html");
    fs::write(&page, fs::read_to_string(&page).unwrap() + PROBE).unwrap();
    let document = rendered(&page);
    let expected =
        r#"{"sorted":true,"zoomed":true,"injected":0,"excerpt":true,"bars":true,"requests":0}"#;
    assert_eq!(
        document.split_once("<title>").and_then(|(_, rest)| rest.split('<').next()),
        Some(expected)
    );

    let graph = rendered(&recording.directory.path().join("graph.svg"));
    assert!(!graph.contains("parsererror") && !graph.contains("<i>"), "{graph}");
    assert!(graph.contains("&lt;i&gt;&amp;'.c:13") && graph.contains("first-touch: "), "{graph}");

    let folded = recording.read(&["flamegraph", "--folded"]).text();
    let total: u64 =
        folded.lines().map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum();
    assert_eq!(recording.report()["faults"], total);
    assert!(folded.contains(";main;play_round;lookup;<i>&'.c:13;[read] "), "{folded}");
}
