//! The patch of `fltrace apply` applies, compiles, changes no answer and fetches few more pages.

use std::fs;
use std::path::{Path, PathBuf};

use farmem_tests::{Compile, Counter, Memserver, Recording, Run, Stats, bin_dir, binary};
use serde_json::Value;

use crate::{LOCAL, number, site, source};

/// A copy of a program of `tests/programs/advice`, built and recorded.
struct Project {
    recording: Recording,
    file: PathBuf,
    compiler: &'static str,
    answer: String,
    stats: Stats,
}

impl Project {
    fn new(name: &str, compiler: &'static str, flags: &[&str]) -> Self {
        let text = fs::read(source("advice").join(name)).unwrap();
        Self::with_text(name, &text, compiler, flags)
    }

    fn with_text(name: &str, text: &[u8], compiler: &'static str, flags: &[&str]) -> Self {
        let recording = Recording::default();
        let (file, stats) =
            (recording.directory.path().join(name), recording.path().with_extension("json"));
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(&file, text).unwrap();
        fs::copy(source("advice/common.h"), file.with_file_name("common.h")).unwrap();
        let flags = [flags, &["--stats", stats.to_str().unwrap()]].concat();
        let answer = recording
            .record(LOCAL, &flags, build(&file, compiler))
            .output()
            .assert_success()
            .text();
        Self { stats: Stats::read(&stats), recording, file, compiler, answer }
    }

    fn root(&self) -> &Path {
        self.recording.directory.path()
    }

    /// Applies the patch, checks the patched program against the recorded one, and returns its source.
    fn patched(&self) -> Vec<u8> {
        self.recording.apply(self.root(), &[]);
        let run = Run::new(build(&self.file, self.compiler)).local(LOCAL).flags(["--no-runahead"]);
        let outcome = run.output();
        assert_eq!(outcome.assert_paged().text(), self.answer);
        let [before, after] = [&self.stats, &outcome.stats()]
            .map(|it| (it[Counter::PagesFetched], it[Counter::FaultsUnhinted]));
        eprintln!("{}: pages and traps {before:?} became {after:?}", self.file.display());
        assert!(10 * after.0 <= 11 * before.0 && after.1 < before.1, "{before:?} became {after:?}");
        fs::read(&self.file).unwrap()
    }

    /// Checks each line's mark against the report and the patch, and returns the report.
    fn assert_marks(&self) -> Value {
        let (report, original) = (self.recording.report(), fs::read_to_string(&self.file).unwrap());
        let page = self.recording.read(&["html"]).text();
        let patched = String::from_utf8(self.patched()).unwrap();
        let code =
            |line: &str| line.split("/*").next().unwrap().split("//").next().unwrap().to_owned();
        let patched = patched.lines().map(code).collect::<Vec<_>>().join("\n");
        for (line, text) in (1..).zip(original.lines()) {
            let mark = |kind| Some(text.split_once(kind)?.1.trim_end_matches("*/").trim());
            let (hint, leave) = (mark(" hint:"), mark(" leave:"));
            let is_here =
                |site: &&Value| site["line"] == line && site["file"].as_str() == self.file.to_str();
            let advice = report["sites"]
                .as_array()
                .unwrap()
                .iter()
                .find(is_here)
                .map_or(&Value::Null, |it| &it["advice"]);
            if let Some(hint) = hint {
                assert!(
                    advice["action"] == "patch" && patched.contains(hint),
                    "{text}\n{advice}\n{patched}"
                );
                let shown = advice["hints"][0]["code"].as_str().unwrap();
                assert!(
                    patched.contains(shown)
                        && page.contains(
                            &shown
                                .replace('&', "&#38;")
                                .replace('>', "&#62;")
                                .replace('<', "&#60;")
                        )
                );
            } else if let Some(reason) = leave {
                assert!(
                    advice["reason"].as_str().is_some_and(|it| it.contains(reason)),
                    "{text}\n{advice}"
                );
            }
        }
        report
    }
}

fn build(file: &Path, compiler: &'static str) -> PathBuf {
    if compiler != "rustc" {
        return Compile::new(file).compiler(compiler).build();
    }
    let (program, hints) = (file.with_extension(""), bin_dir().join("libfarmem_hints.rlib"));
    let flags = ["--edition=2021", "-O", "-Cdebuginfo=line-tables-only", "-Dwarnings", "-o"];
    let rustc =
        Run::new("rustc").arg(file).args(flags).arg(&program).arg("-L").arg(bin_dir().join("deps"));
    rustc.arg(format!("--extern=farmem_hints={}", hints.display())).output().assert_success();
    program
}

/// The site of a marked hint faults on a block of 16 MiB from the line that is marked `site: MARK`.
#[track_caller]
fn assert_data(report: &Value, name: &str, hint: &str, mark: &str) {
    let sites = report["sites"].as_array().unwrap();
    let site = sites.iter().find(|it| it["advice"]["hints"].to_string().contains(hint)).unwrap();
    let data = &site["data"][0];
    let line = crate::marked_line(&format!("advice/{name}"), mark);
    assert!(data["allocated_at"]["line"] == line && data["bytes"] == 16 << 20, "{site:#}");
}

#[test]
fn c_hints_stay_inside_guards_and_repeat_no_side_effect() {
    let report = Project::new("forms.c", "cc", &[]).assert_marks();
    let sites = report["sites"].as_array().unwrap();
    let pasted =
        |function| &sites.iter().find(|it| it["function"] == function).unwrap()["hint"]["text"];
    assert_eq!(pasted("stepping"), "hint_fault(&records[k].key);");
    for function in ["guarded", "braceless", "search", "counted"] {
        assert_eq!(pasted(function), "", "nothing is safe above the line in {function}");
    }
}

#[test]
fn programs_built_by_clang_are_patched_too() {
    for (name, compiler, hint) in
        [("forms.c", "clang", "&slot->record->value"), ("forms.cc", "clang++", "&pages.data()[k]")]
    {
        let patched = String::from_utf8(Project::new(name, compiler, &[]).patched()).unwrap();
        assert!(patched.matches(&format!("hint_fault({hint}")).count() >= 2, "{patched}");
    }
}

#[test]
fn cpp_hints_call_no_overloaded_operator() {
    let report = Project::new("forms.cc", "c++", &[]).assert_marks();
    assert_data(&report, "forms.cc", "pages.data()", "vector");
}

#[test]
fn rust_hints_stay_behind_bounds_checks_and_iterators_get_chunks() {
    let report = Project::new("forms.rs", "rustc", &[]).assert_marks();
    assert_data(&report, "forms.rs", "hinted_chunks", "counts");
}

#[test]
fn the_faults_decide_the_array_the_size_and_the_read_ahead() {
    let report = Project::new("data.c", "cc", &[]).assert_marks();
    assert_data(&report, "data.c", "&far[k]", "far");
}

#[test]
fn a_patch_keeps_line_ends_tabs_and_encodings() {
    let lines: [&[u8]; 11] = [
        b"\xef\xbb\xbf#include \"common.h\"",
        b"/* caf\xe9 */",
        b"int main(void) {",
        b"\tlong *table = malloc(RECORDS * PAGE), sum = 0;",
        b"\tfor (long i = 0; i < RECORDS; i++) table[i * 512] = i;",
        b"\tfor (int i = 0; i < 2000; i++) {",
        b"\t\tsize_t k = draw() * 512;",
        b"\t\tif (k & 512) // d\xe9j\xe0",
        b"\t\t\tsum += table[k]; /* \xe9 */",
        b"\t}",
        b"\treturn printf(\"%ld\\n\", sum) < 0; }",
    ];
    let added: [&[u8]; 4] =
        [b"\t\tif (k & 512) { // d\xe9j\xe0", b"\t\t\thint_fault(&table[k]);", lines[8], b"\t\t}"];
    let hinted =
        [&lines[..1], &[b"#include <farmem.h>"], &lines[1..7], &added, &lines[9..]].concat();
    let project =
        Project::with_text("my sources/t\u{e4}ble 1.c", &lines.join(&b"\r\n"[..]), "cc", &[]);
    assert_eq!(
        project.patched().escape_ascii().to_string(),
        hinted.join(&b"\r\n"[..]).escape_ascii().to_string()
    );

    let again = project.recording.apply(project.root(), &[]);
    assert!(
        again
            .assert_failure(0, &["newer than the program", "the patch is empty"])
            .stdout
            .is_empty()
    );
}

#[test]
fn what_runahead_covers_on_a_server_is_left_alone() {
    let (recording, server) = (Recording::default(), Memserver::start("256M"));
    let program = Compile::new("advice/data.c").build();
    recording.record("8M", &["--server", &server.url()], program).output().assert_success();
    let report = recording.report();
    let advice = &site(&report, "advice/data.c", "gather")["advice"];
    assert_eq!(advice["reason"], "runahead already covers it", "{report:#}");
}

#[test]
fn top_limits_the_patch_and_diff_shows_what_it_gained() {
    let project = Project::new("forms.c", "cc", &[]);
    let none =
        Run::new(binary("fltrace")).args(["apply", "--top", "0"]).arg(project.recording.path());
    assert!(none.output().assert_success().stdout.is_empty());
    project.patched();
    let after = Recording::default();
    let stats = after.path().with_extension("json");
    let flags = ["--stats", stats.to_str().unwrap()];
    after.record(LOCAL, &flags, build(&project.file, "cc")).output().assert_success();
    let before = project.recording.path();
    let diff: Value = serde_json::from_slice(
        &after.read(&["diff", "--json", before.to_str().unwrap()]).assert_success().stdout,
    )
    .unwrap();
    for (side, stats) in [("before", &project.stats), ("after", &Stats::read(&stats))] {
        let ratio = number(&diff[side]["pages_fetched"]) / stats[Counter::PagesFetched] as f64;
        assert!((0.95..=1.0).contains(&ratio), "{side}: {ratio} in {diff:#}");
    }
    let masked =
        diff["functions"].as_array().unwrap().iter().find(|it| it["function"] == "masked").unwrap();
    assert!(
        number(&masked["before"]["trapped"]) > 100.0 && number(&masked["after"]["trapped"]) < 10.0,
        "{masked}"
    );
    let text = after.read(&["diff", before.to_str().unwrap()]).text();
    assert!(text.contains("fewer traps") && text.contains("Hints that caught misses"), "{text}");
}
