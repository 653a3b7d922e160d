//! Sizes and variables, as people type them.

use farmem_settings::{Compress, JobSettings, Limit, NO_BUDGET_BYTES, Spill};
use farmem_settings::{Disabled, Error, Policy, Settings, parse_budget, size, var};

const MIB: u64 = 1 << 20;

fn read(variables: &[(&str, &str)]) -> Result<Option<Settings>, Error> {
    Settings::from_variables(|wanted| {
        variables.iter().find(|(name, _)| *name == wanted).map(|(_, value)| value.into())
    })
}

#[test]
fn every_spelling_of_a_size_means_the_same() {
    let spellings = ["512M", "512m", "512MB", "512mb", "512Mi", "512MiB", "512 MiB", " 512M\r\n"];
    let others = ["0.5G", ".5g", "512.M", "524288k", "536870912", "536870912B", "512\u{a0}MiB"];
    for text in spellings.into_iter().chain(others) {
        assert_eq!(size::parse(text), Ok(512 * MIB), "{text:?}");
    }
    assert_eq!(size::parse("18446744073709551615"), Ok(u64::MAX));
    assert_eq!(size::parse("0.99999999999999999999999999999999999999999E"), Ok((1 << 60) - 1));
}

#[test]
fn what_is_no_size_is_refused_with_an_example() {
    let huge = "9".repeat(100);
    let bad = ["", "M", ".", "-1G", "1,5G", "1.2.3G", "1.5", "12X", "1GG", "50%", "1é", "16E"];
    for text in bad.into_iter().chain(["0x10", "1e9", "1 000M", &huge]) {
        let message = size::parse(text).unwrap_err().to_string();
        assert!(message.contains(&format!("{text:?}")) && message.contains("fix: "), "{message}");
    }
}

#[test]
fn sizes_are_written_for_people_or_exactly() {
    let shown = [0, 1023, 1536, 512 * MIB, u64::MAX].map(size::display);
    assert_eq!(shown, ["0 B", "1023 B", "1.5 KiB", "512 MiB", "16 EiB"]);
    assert_eq!(size::exact(512 * MIB), "512M");
    for bytes in (0..64).flat_map(|bit| [(1 << bit) - 1, 1 << bit, 3 << bit]) {
        assert_eq!(size::parse(&size::exact(bytes)), Ok(bytes));
    }
}

#[test]
fn a_small_budget_is_refused_naming_the_minimum() {
    assert_eq!(parse_budget("4M"), Ok(4 * MIB));
    let message = parse_budget("512").unwrap_err().to_string();
    assert!(message.contains("minimum is 4 MiB") && message.contains("is bytes"), "{message}");
}

#[test]
fn without_a_budget_there_are_no_settings() {
    assert_eq!(read(&[(var::LOCAL, ""), (var::POLICY, "nonsense")]), Ok(None));
}

#[test]
fn every_variable_is_read() {
    let settings = read(&[
        (var::LOCAL, "1G"),
        (var::SERVER, "a:1, tcp://[::1]:2,"),
        (var::REPLICAS, "2"),
        (var::KEY_FILE, "key"),
        (var::POLICY, "LRU"),
        (var::LRU_LISTS, "8"),
        (var::NO_READAHEAD, "yes"),
        (var::PREFAULT, "1"),
        (var::RESIZABLE, "on"),
        (var::TAPE, "tape"),
        (var::STATS, "stats"),
        (var::DISABLE, "move, process-madvise"),
    ]);
    let expected = Settings {
        local_bytes: 1024 * MIB,
        servers: vec!["a:1".into(), "tcp://[::1]:2".into()],
        replicas: 2,
        key_file: Some("key".into()),
        policy: Policy::Lru,
        lru_lists: 8,
        readahead: false,
        prefault: true,
        resizable: true,
        tape: Some("tape".into()),
        stats: Some("stats".into()),
        disabled: Disabled { move_pages: true, process_madvise: true, ..Disabled::default() },
    };
    assert_eq!(settings, Ok(Some(expected)));
}

#[test]
fn a_bad_value_names_its_variable() {
    let bad = [
        (var::REPLICAS, "0"),
        (var::POLICY, "mru"),
        (var::LRU_LISTS, "9"),
        (var::NO_READAHEAD, "maybe"),
        (var::DISABLE, "move,everything"),
    ];
    for (name, value) in bad {
        let error = read(&[(var::LOCAL, "1G"), (name, value)]).unwrap_err();
        assert!(error.cause.starts_with(name), "{error}");
    }
}

fn read_job(variables: &[(&str, &str)]) -> Result<JobSettings, Error> {
    JobSettings::from_variables(|wanted| {
        variables.iter().find(|(name, _)| *name == wanted).map(|(_, value)| value.into())
    })
}

#[test]
fn a_limit_is_a_size_a_share_or_automatic() {
    let good = [
        ("AUTO", Limit::Auto),
        ("0.5G", Limit::Bytes(512 * MIB)),
        ("12.5 %", Limit::PerMille(125)),
    ];
    for (text, limit) in good {
        assert_eq!((text.parse(), limit.to_string().parse()), (Ok(limit), Ok(limit)));
    }
    for text in ["0%", "101%", "-5%", "nan%", "%", "80", "1M", "half"] {
        assert!(
            read_job(&[(var::LIMIT, text)]).unwrap_err().cause.starts_with(var::LIMIT),
            "{text}"
        );
    }
}

#[test]
fn tiers_are_on_under_a_limit_and_otherwise_only_if_asked_for() {
    let tiers = |variables| read_job(variables).map(|it| (it.spill, it.compress, it.spill_shared));
    assert_eq!(tiers(&[(var::LIMIT, "auto")]), Ok((Spill::Auto, Compress::Auto, true)));
    assert_eq!(tiers(&[(var::LOCAL, "1G")]), Ok((Spill::Off, Compress::Off, false)));
    let asked = [(var::SPILL, "/d"), (var::COMPRESS, "LZ4"), (var::NO_SPILL_SHARED, "1")];
    assert_eq!(tiers(&asked), Ok((Spill::Directory("/d".into()), Compress::Lz4, false)));
    assert_eq!(read(&[(var::LIMIT, "1G")]).unwrap().unwrap().local_bytes, NO_BUDGET_BYTES);
}
