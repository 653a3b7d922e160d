//! Unmodified programs from their packages give their native results while they are paged.

mod runtimes;
mod servers;

use farmem_tests::{Counter, Outcome, Run, tempdir};

/// Asserts that at least 2 MiB went far and came back.
#[track_caller]
fn assert_well_paged(outcome: &Outcome) {
    let stats = outcome.assert_paged().stats();
    assert!(stats[Counter::PagesFetched] >= 512, "{stats:?}\n{outcome}");
}

#[track_caller]
fn assert_native_result(program: Run, local: &str) {
    let run = |program: Run| {
        let directory = tempdir().unwrap();
        program.dir(&directory).env("LC_ALL", "C").output()
    };
    let native = run(program.clone());
    assert!(!native.assert_success().stdout.is_empty(), "{native}");
    assert_well_paged(run(program.local(local)).assert_same_as(&native));
}

fn script(text: &str) -> Run {
    Run::shell(&format!("set -eo pipefail\n{text}"))
}

#[test]
fn bash_pipeline() {
    let pipeline = r#"
        lines=$(seq 600000)
        echo "$lines" | rev | sort -S 64M | awk '{ seen[$1 % 150000] += $1 }
            END { for (key in seen) print key, seen[key] }' | sort -n | sha256sum
        (echo "${#lines}")"#;
    assert_native_result(script(pipeline), "8M");
}

#[test]
fn sqlite() {
    let sql = "create table t(k integer primary key, g integer, v text);
        with recursive n(i) as (select 1 union all select i + 1 from n where i < 100000)
        insert into t select i, i * 7919 % 1000, printf('%0200d', i * 2654435761) from n;
        create index by_group on t(g);
        delete from t where k % 5 = 0;
        select count(*), sum(length(v)), max(v) from t where g < 100;
        select hex(sha3_query('select * from t'));
        pragma quick_check;";
    assert_native_result(Run::new("sqlite3").args([":memory:", sql]), "8M");
}

#[test]
fn xz_with_threads() {
    let round_trip = "seq 400000 | xz -1 -T2 --block-size=1MiB | tee packed | xz -d | sha256sum
        sha256sum packed";
    assert_native_result(script(round_trip), "8M");
}

#[test]
fn zstd_with_a_long_window() {
    let round_trip = "(seq 1500000; seq 1500000) | zstd -T2 --long=25 | zstd -d | sha256sum";
    assert_native_result(script(round_trip), "12M");
}

#[test]
fn git() {
    let history = r#"
        export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
        git init -q
        for step in 1 2 3; do seq $step 500000 >numbers; git add numbers; git write-tree; done
        git cat-file --batch-all-objects --batch-check='%(objectname)' | git pack-objects -q pack >/dev/null
        git index-pack --strict -o checked.idx pack-*.pack >/dev/null
        seq 2 2 500000 >numbers; git diff | sha256sum"#;
    assert_native_result(script(history), "16M");
}

#[test]
fn gcc() {
    let source = "#include <map>\n#include <string>\n\
        int count(std::map<std::string, int> &seen) { return ++seen[\"word\"]; }";
    let compile = Run::new("g++").args(["-O2", "-S", "-xc++", "-o-", "-"]).stdin(source);
    assert_native_result(compile, "32M");
}

#[test]
fn jq() {
    let query = "[range(60000) | {key: tostring, value: [., . * 2]}] | map(.value | add) | add";
    assert_native_result(Run::new("jq").args(["-n", query]), "16M");
}
