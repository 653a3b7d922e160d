//! Exports, as the readers of others see them: Datadog's `pprof-format`, and the command line of
//! the Firefox Profiler itself. `npm ci` in `fltrace/assets` installs both.

use std::path::PathBuf;
use std::time::Instant;

use farmem_tests::{Recording, Run, c_program, repository};
use serde_json::Value;

use crate::{marked_line, number, recorded, site};

const PROGRAM: &str = "fltrace_planted.c";
/// Prints each sample with its names in place of numbers.
const PPROF_READER: &str = r#"
const bytes = require("zlib").gunzipSync(require("fs").readFileSync(process.argv[2]));
const profile = require(process.argv[1]).Profile.decode(bytes);
const text = (index) => profile.stringTable.strings[index];
const frame = (id) => {
  const [{ functionId, line }] = profile.location.find((it) => it.id === id).line;
  const { name, filename } = profile.function.find((it) => it.id === functionId);
  return `${text(name)} ${text(filename).split("/").pop()}:${line}`;
};
console.log(JSON.stringify(profile.sample.map((sample) => ({
  stack: sample.locationId.map(frame),
  ...Object.fromEntries(sample.value.map((it, at) => [text(profile.sampleType[at].type), Number(it)])),
  ...Object.fromEntries(sample.label.map((it) => [text(it.key), text(it.str) || Number(it.num)])),
}))));"#;

fn installed(name: &str) -> PathBuf {
    let path = repository().join("fltrace/assets/node_modules").join(name);
    assert!(path.exists(), "{name} is missing\n  fix: run `npm ci` in fltrace/assets");
    path
}

fn exported(format: &str) -> (Recording, PathBuf) {
    let recording = recorded(c_program("fltrace_planted"), &[], "300");
    let path = recording.directory.path().join(format);
    recording.read(&["export", "--format", format, "-o", path.to_str().unwrap()]).assert_success();
    (recording, path)
}

#[test]
fn pprof_has_the_faults_of_the_report() {
    let (recording, path) = exported("pprof");
    let reader = Run::new("node").args(["-e", PPROF_READER]).arg(installed("pprof-format"));
    let samples: Vec<Value> =
        serde_json::from_str(&reader.arg(path).output().assert_success().text()).unwrap();
    let report = recording.report();
    let sum = |samples: &[Value], key| samples.iter().map(|it| number(&it[key])).sum::<f64>();
    assert_eq!(sum(&samples, "faults"), number(&report["faults"]));
    assert_eq!(sum(&samples, "trapped"), number(&report["faults_trapped"]));

    let innermost = format!("lookup {PROGRAM}:{}", marked_line(PROGRAM, "lookup"));
    let lookups = Vec::from_iter(samples.into_iter().filter(|it| it["stack"][0] == innermost));
    assert_eq!(sum(&lookups, "faults"), number(&site(&report, PROGRAM, "lookup")["faults"]));
    assert!(sum(&lookups, "stalled") > 100.0 * sum(&lookups, "trapped"));
    let read = lookups.iter().find(|it| it["kind"] == "read").unwrap();
    assert!(read["stack"][1].as_str().unwrap().starts_with("play_round "), "{read}");
    assert!(number(&read["thread"]) > 0.0 && read["thread"] == read["pid"], "{read}");
}

#[test]
fn the_firefox_profiler_has_the_faults_of_the_report() {
    let (recording, path) = exported("firefox");
    let reader = Run::new(installed(".bin/profiler-cli"))
        .env("PROFILER_CLI_SESSION_DIR", recording.directory.path().join("sessions"))
        .env("PROFILER_CLI_NO_SYMBOLICATE", "1");
    // Its `load` command starts this daemon, but gives it only half a second.
    let _daemon = reader.clone().arg("--daemon").arg(path).args(["--session", "test"]).spawn();
    let ask =
        reader.args(["thread", "functions", "--session", "test", "--limit", "1000", "--json"]);
    let began = Instant::now();
    let outcome = std::iter::repeat_with(|| ask.output())
        .find(|it| it.text().contains("thread-functions") || began.elapsed().as_secs() > 60)
        .unwrap();
    let listed: Value =
        serde_json::from_str(&outcome.text()).unwrap_or_else(|_| panic!("{outcome}"));
    let (functions, report) = (listed["functions"].as_array().unwrap(), recording.report());
    let faults: f64 = functions.iter().map(|it| number(&it["selfSamples"])).sum();
    assert_eq!(faults, number(&report["faults"]));
    let name = format!("{PROGRAM}:{}", marked_line(PROGRAM, "lookup"));
    let line = functions.iter().find(|it| it["name"] == name).unwrap();
    assert_eq!(line["totalSamples"], site(&report, PROGRAM, "lookup")["faults"]);
}
