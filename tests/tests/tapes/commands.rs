use crate::{Studio, farmem_tape, oblivious};
use farmem_tests::{Counter, Run};
use std::fs;

#[test]
fn a_tape_that_cannot_be_used_is_named_and_changes_no_result() {
    let studio = Studio::with("straying");
    let [tape, trace] = ["tape", "trace"].map(|name| fs::read(studio.file(name)).unwrap());
    let says = |phrase: &str, adjust: fn(Run) -> Run| {
        let outcome = studio.replay("straddle", adjust);
        assert!(outcome.stderr.contains(phrase), "expected {phrase:?} from {outcome}");
    };
    says("planned for 8 MiB", |run| run.local("6M"));

    let other = studio.taped(&Run::new("sort").stdin("b\na\n")).output();
    assert!(other.stderr.contains("another program: oblivious, not sort"), "{other}");
    assert_eq!(other.assert_success().text(), "a\nb\n");

    let mut damaged = tape.clone();
    damaged[1000] ^= 1;
    for (bytes, phrase) in [
        (&tape[..tape.len() / 2], "is truncated"),
        (&damaged, "is damaged"),
        (&trace, "is a trace, not a tape"),
        (b"hello\n", "is not a farmem tape"),
    ] {
        fs::write(studio.file("tape"), bytes).unwrap();
        says(phrase, |run| run);
    }
}

#[test]
fn only_the_recorded_program_follows_a_tape() {
    let studio = Studio::with("straying");
    let sort = Run::shell("seq 1000000 | sort -S 30M | cksum");
    let outcome = studio.taped(&sort).output();
    outcome.assert_same_as(&sort.output());
    assert!(outcome.stderr.contains("not sort; going on without a tape"), "{outcome}");
    assert_eq!(outcome.stat(Counter::FaultsOnTape), 0);
}

#[test]
fn a_trace_is_kept_however_its_program_ends() {
    let studio = Studio::new();
    studio
        .record(&oblivious("dying", 1), "256")
        .assert_failure(3, &["recorded", "next: farmem tape plan"]);
    studio.plan(&[]).assert_failure(0, &["next: farmem run --local 8M --tape tape"]);
    assert!(
        fs::metadata(studio.file("trace")).unwrap().len() < 4 * 14_000,
        "under 4 bytes a touch"
    );
    assert_eq!(studio.0.path().read_dir().unwrap().count(), 2, "no scratch file is left");
}

#[test]
fn a_thread_that_faults_on_one_page_for_ever_gives_up_its_turn() {
    let program = oblivious("waiting", 1);
    let outcome = Studio::new().record(&program, "256");
    outcome.assert_success().assert_same_as(&program.output());
    let rounds: u64 =
        outcome.stderr.lines().find_map(|it| it.strip_suffix(" rounds")).unwrap().parse().unwrap();
    assert!(rounds < 30_000, "{outcome}");
}

#[test]
fn mistakes_are_refused_with_their_cause() {
    let studio = Studio::new();
    studio.record(&Run::new("true"), "8").assert_success();
    let trace = fs::read(studio.file("trace")).unwrap();
    fs::write(studio.file("cut"), &trace[..trace.len() - 1]).unwrap();
    for (words, status, phrase) in [
        ("record -o missing/trace -- true", 125, "cannot write missing/trace"),
        ("record -o . -- true", 125, "not a regular file"),
        ("record --microset 0 -o trace -- true", 125, "--microset"),
        ("record -o trace -- no-such-program", 127, "no-such-program"),
        ("plan missing --local 8M -o tape", 125, "missing cannot be read"),
        ("plan cut --local 8M -o tape", 125, "is truncated"),
        ("plan /bin/true --local 8M -o tape", 125, "is not a farmem trace"),
        ("plan trace --local 1M -o tape", 125, "the minimum is 4 MiB"),
        ("plan trace --local 8M --batch 0 -o tape", 125, "out of range"),
        ("plan trace --local 8M -o ./trace", 125, "replace its own trace"),
        ("plan trace --local 8M -o missing/tape", 125, "cannot write missing/tape:"),
    ] {
        farmem_tape(words.split(' ')).dir(&studio.0).output().assert_failure(status, &[phrase]);
    }
    assert_eq!(fs::read(studio.file("trace")).unwrap(), trace);
    studio.taped(&Run::new("true")).output().assert_failure(125, &["cannot find the tape tape"]);
}
