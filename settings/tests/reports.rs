//! The statistics file and the live status block.

use farmem_settings::stats::{Counter, Figure, StatsFile};
use farmem_settings::status::{Server, Status};
use serde_json::Value;
use std::fs;
use std::path::Path;

fn parse(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

#[test]
fn updates_through_many_mappings_all_count() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("stats");
    StatsFile::create(&path).unwrap();
    std::thread::scope(|scope| {
        for writer in 1..=4 {
            let file = StatsFile::open(&path).unwrap();
            scope.spawn(move || {
                for step in 1..=50_000 {
                    file.add(Counter::PagesFetched, 3);
                    file.raise(Counter::PeakFarBytes, step * writer);
                }
                file.add(Counter::PagesWritten, u64::MAX);
            });
        }
    });
    let stats = parse(&path);
    assert_eq!(stats["pages_fetched"], 600_000);
    assert_eq!(stats["peak_far_bytes"], 200_000);
    assert_eq!(stats["pages_written"], 999_999_999_999_999_u64);
    assert_eq!(stats["pages_evicted"], 0);
}

#[test]
fn version_1_keeps_its_keys() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("stats");
    StatsFile::create(&path).unwrap();
    let sample: Value = serde_json::from_str(include_str!("samples/stats-v1.json")).unwrap();
    let stats = parse(&path);
    for (key, value) in sample.as_object().unwrap() {
        assert_eq!(&stats[key], value, "{key}");
    }
}

#[test]
fn a_file_without_figures_still_counts() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("stats");
    StatsFile::create(&path).unwrap().set_figure(Figure::JobLimitBytes, 7);
    assert_eq!(parse(&path)["job_limit_bytes"], 7);
    let text = fs::read_to_string(&path).unwrap();
    let (counters, _) = text.split_once(",\n  \"programs_managed").unwrap();
    fs::write(&path, format!("{counters}\n}}\n")).unwrap();
    let file = StatsFile::open(&path).unwrap();
    file.add_figure(Figure::ProgramsManaged, 1);
    file.add(Counter::TapeResyncs, 2);
    assert_eq!(parse(&path)["tape_resyncs"], 2);
    assert_eq!(parse(&path).as_object().unwrap().len(), 1 + Counter::COUNT);
}

#[test]
fn a_new_run_is_not_disturbed_by_an_old_one_and_keeps_a_link() {
    let directory = tempfile::tempdir().unwrap();
    let (path, link) = (directory.path().join("stats"), directory.path().join("link"));
    let old = StatsFile::create(&path).unwrap();
    std::os::unix::fs::symlink(&path, &link).unwrap();
    StatsFile::create(&link).unwrap().add(Counter::FaultsHinted, 1);
    old.add(Counter::FaultsHinted, 100);
    assert_eq!(parse(&path)["faults_hinted"], 1);
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 2);
}

#[test]
fn a_foreign_file_is_refused_and_left_alone() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("stats");
    StatsFile::create(&path).unwrap();
    let ours = fs::read_to_string(&path).unwrap();
    for text in [String::new(), ours.replace("pages", "books"), ours.replacen("1,", "2,", 1)] {
        fs::write(&path, &text).unwrap();
        assert!(StatsFile::open(&path).unwrap_err().cause.contains("did not write it"));
        assert_eq!(fs::read_to_string(&path).unwrap(), text);
    }
    assert!(StatsFile::create("/dev/null".as_ref()).is_err());
}

#[test]
fn percentiles_are_within_an_eighth() {
    for latency_ns in [9, 1000, 12_345, 999_999, 3_000_000_000] {
        let status = Status::new();
        assert_eq!(status.latencies().percentile_ns(50), None);
        status.record_latency_ns(u64::MAX);
        let earlier = status.latencies();
        (0..99).for_each(|_| status.record_latency_ns(0));
        status.record_latency_ns(latency_ns);
        let recent = status.latencies().since(&earlier);
        assert_eq!(recent.percentile_ns(99), Some(0));
        assert!(recent.percentile_ns(100).unwrap().abs_diff(latency_ns) <= latency_ns / 8);
    }
}

#[test]
fn a_list_of_servers_replaces_the_one_before() {
    let (status, long) = (Status::new(), "x".repeat(500));
    status.set_servers(std::iter::repeat_n((&*long, true, 1), 100));
    assert_eq!(status.servers().len(), 16);
    status.set_servers([("tcp://a:1", false, 7)].into_iter());
    assert_eq!(status.servers(), [Server { url: "tcp://a:1".into(), up: false, slabs: 7 }]);
}
