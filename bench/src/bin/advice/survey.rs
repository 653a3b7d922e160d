//! How few places in a program take its faults, as section 2.3 of the Eden paper asks.

use std::fs;
use std::path::Path;

use farmem_bench::{Table, median};
use farmem_tests::{Recording, Run};

const ROWS: usize = 60_000;
const LEAST_LOCAL_KIB: u64 = 4096;

/// Each fills a table with rows of 600 bytes and looks rows up at random, or processes `rows.txt`.
const PROGRAMS: [(&str, &[&str]); 10] = [
    ("sort", &["sort", "--parallel=1", "-S", "200M", "-o", "sorted.txt", "rows.txt"]),
    ("zstd", &["zstd", "-qf", "--single-thread", "--long=26", "-1", "rows.txt"]),
    (
        "jq",
        &["jq", "-Rn", "[inputs | {key: .[0:3], row: .}] | group_by(.key) | length", "rows.txt"],
    ),
    (
        "git",
        &[
            "git",
            "diff",
            "--no-index",
            "--shortstat",
            "--output=diff.txt",
            "rows.txt",
            "edited.txt",
        ],
    ),
    (
        "SQLite",
        &[
            "sqlite3",
            ":memory:",
            "create table t(k integer primary key, v); \
             insert into t select value, printf('%600d', value) from generate_series(0, 59999); \
             select sum(length(v)) from generate_series(0, 20000) cross join t on k = value * 7919 % 60000",
        ],
    ),
    (
        "Lua",
        &[
            "lua5.4",
            "-e",
            "t, n = {}, 0 for i = 1, 60000 do t[i] = ('x'):rep(600) .. i end \
             for _ = 1, 20000 do n = n + t[math.random(60000)]:byte(300) end",
        ],
    ),
    (
        "Perl",
        &[
            "perl",
            "-e",
            "$t{$_} = 'x' x 600 . $_ for 0..59999; $n += ord substr $t{int rand 60000}, 300 for 1..20000",
        ],
    ),
    (
        "Ruby",
        &[
            "ruby",
            "-e",
            "t = (0...60000).to_h { [_1, 'x' * 600] }; 20000.times.sum { t[rand(60000)].getbyte(300) }",
        ],
    ),
    (
        "PHP",
        &[
            "php",
            "-r",
            "for ($i = $n = 0; $i < 60000; $i++) $t[$i] = str_repeat('x', 600) . $i; \
             for ($i = 0; $i < 20000; $i++) $n += ord($t[rand(0, 59999)][300]);",
        ],
    ),
    (
        "mawk",
        &[
            "mawk",
            "{ t[NR] = $0 } END { while (i++ < 20000) n += index(t[1 + int(rand() * NR)], \"#\") }",
            "rows.txt",
        ],
    ),
];

fn write_rows(directory: &Path) {
    let mut random = fastrand::Rng::with_seed(1);
    let row = |_| String::from_iter((0..600).map(|_| random.lowercase())) + "\n";
    let rows: Vec<_> = (0..ROWS).map(row).collect();
    fs::write(directory.join("rows.txt"), rows.concat()).expect("room for the input");
    let edited = rows.chunks(100).flat_map(|chunk| &chunk[1..]).map(String::as_str);
    fs::write(directory.join("edited.txt"), String::from_iter(edited)).expect("room for the input");
}

pub fn table() -> Table {
    let recording = Recording::default();
    let directory = recording.directory.path();
    write_rows(directory);
    let mut table = Table::new(["Program", "Peak MiB", "Faults", "Sites for all", "For 95%"]);
    let mut counts = Vec::new();
    for (name, words) in PROGRAMS {
        let native = Run::new("time").args(["-qf%M", "-opeak"]).args(words).dir(directory).output();
        let peak = fs::read_to_string(directory.join("peak")).expect("GNU time's output");
        let peak_kib: u64 = peak.trim().parse().expect("a size");
        let local = format!("{}K", (peak_kib / 10).max(LEAST_LOCAL_KIB));
        let recorded = recording.record(&local, &[], words[0]).args(&words[1..]);
        let recorded = recorded.dir(directory).limit_s(600).output();
        // `git diff` ends with 1 when the files differ.
        assert!(
            matches!(native.status.code(), Some(0 | 1)) && recorded.status == native.status,
            "{name} failed"
        );
        let report = recording.report();
        let (all, most) =
            (report["sites"].as_array().map_or(0, Vec::len), &report["sites_for_95_percent"]);
        table.row([
            name.into(),
            (peak_kib >> 10).to_string(),
            report["faults"].to_string(),
            all.to_string(),
            most.to_string(),
        ]);
        counts.push(most.as_f64().expect("a count"));
    }
    table.row(["Median", "", "", "", &median(counts).to_string()]);
    table
}
