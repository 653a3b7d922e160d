//! The page and the flame graph in Chromium, on a program whose file name and comments are markup.

use std::fs;
use std::path::Path;

use farmem_tests::{Compile, Recording, Run, repository};

use crate::{recorded, source};

const MARKUP: &str = r#"</pre></script>]]><img src=x onerror="document.title='ran'">&amp;"#;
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

/// Runs a function of `probe.js` in the page. It acts as a user would, and leaves the names of
/// the checks that failed in the title.
#[track_caller]
fn assert_probed(page: &Path, function: &str) {
    let probe = fs::read_to_string(repository().join("fltrace/assets/probe.js")).unwrap();
    let text = fs::read_to_string(page).unwrap();
    fs::write(page, format!("{text}<script>{{{probe}\nprobe({function})}}</script>")).unwrap();
    let document = rendered(page);
    let title = document.split_once("<title>").and_then(|(_, rest)| rest.split('<').next());
    assert_eq!(title, Some("passed"));
}

#[test]
fn the_page_searches_inverts_selects_and_folds() {
    let recording = Recording::default();
    let run = recording.record("8M", &[], "/usr/bin/python3").arg(source("fltrace_script.py"));
    run.output().assert_success();
    let page = recording.directory.path().join("page.html");
    recording.read(&["html", "-o", page.to_str().unwrap()]).assert_success();
    assert_probed(&page, "explore");
}

#[test]
fn the_page_and_the_graph_work_and_keep_markup_as_text() {
    let recording = hostile_recording();
    let page = recording.directory.path().join("page.html");
    assert_probed(&page, "markup");

    let graph = rendered(&recording.directory.path().join("graph.svg"));
    assert!(!graph.contains("parsererror") && !graph.contains("<i>"), "{graph}");
    assert!(graph.contains("&lt;i&gt;&amp;'.c:13") && graph.contains("first-touch: "), "{graph}");

    let folded = recording.read(&["flamegraph", "--folded"]).text();
    let total: u64 =
        folded.lines().map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum();
    assert_eq!(recording.report()["faults"], total);
    assert!(folded.contains(";main;play_round;lookup;<i>&'.c:13;[read] "), "{folded}");
}
