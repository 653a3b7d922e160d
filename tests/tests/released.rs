//! Each release in `tests/released/archives` against this build: programs, servers and stored files.

use farmem_tests::{
    Counter, Memserver, Run, Running, Stats, bin_dir, binary, c_program, repository, tempdir,
};
use serde_json::Value;
use std::fs;
use std::path::{Path, PathBuf};

/// A directory for each release, with its sources and `bin/`.
fn releases() -> Vec<PathBuf> {
    let released = repository().join("tests/released");
    let build = |archive: std::io::Result<fs::DirEntry>| {
        let run = Run::new(released.join("build")).arg(archive.unwrap().path()).limit_s(900);
        PathBuf::from(run.output().assert_success().text().trim_end())
    };
    let releases: Vec<_> = fs::read_dir(released.join("archives")).unwrap().map(build).collect();
    assert!(releases.len() >= 2, "{releases:?}");
    releases
}

/// A command of the release, or of this build, whose commands are in `bin`.
fn command(bin: &Path, line: &str, directory: impl AsRef<Path>) -> Run {
    let (name, words) = line.split_once(' ').unwrap();
    Run::new(bin.join(name)).args(words.split(' ')).dir(directory)
}

#[test]
fn released_c_programs_run_with_their_own_headers_and_compile_with_these() {
    for release in releases() {
        let work = tempdir().unwrap();
        let compile = |headers: &Path, source: &str| {
            let run = Run::new("cc").args(["-Wall", "-Wextra", "-Werror", "-pthread", "-I"]);
            let run = run.arg(headers.join("hints/include")).arg("-I");
            run.arg(headers.join("sidecar/include")).arg(release.join(source)).dir(&work)
        };
        let server = Memserver::start("1G");
        let program = Run::new(work.path().join("a.out")).server(server.url());
        for headers in [&release, repository()] {
            for (name, cases) in [
                ("hints", ["any_address_is_harmless", "size_brings_in_the_whole_region"]),
                ("green", ["threads_spawn_and_join_each_other", "a_blocking_hint_runs_none"]),
            ] {
                compile(headers, &format!("tests/programs/{name}.c")).output().assert_success();
                let [first, second] = cases.map(|it| program.clone().arg(it).local("4M").output());
                assert_eq!(first.assert_success().text(), "ok\n");
                assert!(second.assert_paged().stat(Counter::FaultsHinted) > 0, "{second}");
            }
            let forms = compile(headers, "tests/programs/hint_forms.c");
            forms.arg("-fsyntax-only").output().assert_success();

            let sidecar = compile(headers, "sidecar/tests/library/c_api.c");
            sidecar.arg(binary("libfarmem_sidecar.so")).output().assert_success();
            assert_eq!(program.clone().arg(server.url()).output().assert_success().text(), "ok\n");
        }
    }
}

#[test]
fn a_program_built_with_the_released_crate_has_its_hints_served() {
    for release in releases() {
        let work = tempdir().unwrap();
        let rustc = Run::new("rustc").args(["--edition=2024", "-Awarnings"]).dir(&work);
        let library = rustc.clone().args(["--crate-type=lib", "--crate-name=farmem_hints"]);
        library.arg(release.join("hints/src/lib.rs")).output().assert_success();
        let program = rustc.args(["--extern", "farmem_hints=libfarmem_hints.rlib"]);
        program.arg(repository().join("tests/released/macros.rs")).output().assert_success();
        let outcome = Run::new(work.path().join("macros")).local("4M").output();
        assert!(outcome.assert_paged().text().trim().parse::<u64>().unwrap() > 100, "{outcome}");
    }
}

/// A key, encryption, a fork, and a server that is drained under the program.
fn assert_client_uses_servers(client: &Path, server: &Path) {
    let work = tempdir().unwrap();
    fs::write(work.path().join("key"), "a key of more than thirty-two bytes").unwrap();
    let serve = "memserver --listen 127.0.0.1:0 --capacity 256M --key-file key";
    let [leaving, staying] = [(); 2].map(|()| command(server, serve, &work).spawn());
    let address = |it: &Running| it.wait_for_line("listening on ").replace("listening on ", "");
    let servers = format!("--server {} --server {}", address(&leaving), address(&staying));
    let start = |stats: &str, words: &str| {
        let line = format!("farmem run --local 8M --key-file key {servers} --stats {stats} --");
        let run = command(client, &line, &work).env("FARMEM_ENCRYPT", "on");
        run.arg(c_program("job")).args(words.split(' ')).spawn()
    };
    assert_eq!(start("forked", "rewrite 12 1").wait().assert_success().stderr, "");
    let idle = start("drained", "idle 24");
    idle.wait_for_line("ready");
    leaving.signal(libc::SIGTERM);
    let log = leaving.wait();
    assert!(!log.assert_success().stderr.contains("abandoned"), "{log}");
    idle.signal(libc::SIGUSR1);
    idle.wait().assert_success();
    for name in ["forked", "drained"] {
        assert!(Stats::read(&work.path().join(name))[Counter::PagesFetched] > 1000);
    }
}

#[test]
fn a_released_client_uses_this_server() {
    releases().iter().for_each(|it| assert_client_uses_servers(&it.join("bin"), &bin_dir()));
}

#[test]
fn this_client_uses_a_released_server() {
    releases().iter().for_each(|it| assert_client_uses_servers(&bin_dir(), &it.join("bin")));
}

#[test]
fn a_released_fltrace_file_gives_the_same_faults() {
    for release in releases() {
        let (old, work) = (release.join("bin"), tempdir().unwrap());
        let record = command(&old, "fltrace record --local 4M -o run.fltrace --", &work);
        record.arg(c_program("job")).args(["fill", "8", "1"]).output().assert_success();
        let [then, now] = [old, bin_dir()].map(|bin| -> Value {
            let outcome = command(&bin, "fltrace report --json run.fltrace", &work).output();
            serde_json::from_slice(&outcome.assert_success().stdout).unwrap()
        });
        assert!(then["faults"].as_u64() > Some(0), "{then}");
        assert_eq!(then["faults"], now["faults"]);
        for (then, now) in [(&then, &now), (&then["sites"][0], &now["sites"][0])] {
            let mut keys = then.as_object().unwrap().keys();
            assert_eq!(keys.find(|&key| now.get(key).is_none()), None, "{now}");
        }
    }
}

#[test]
fn released_page_traces_and_tapes_are_followed_and_every_statistic_is_kept() {
    for release in releases() {
        let (old, work) = (release.join("bin"), tempdir().unwrap());
        let run = |bin: &Path, line: &str| {
            let run = command(bin, line, &work).arg(c_program("job")).args(["fill", "8", "1"]);
            run.output().assert_success().stderr.clone()
        };
        run(&old, "farmem tape record --microset 128 -o trace --");
        for planner in [&old, &bin_dir()] {
            let plan = command(planner, "farmem tape plan trace --local 4M -o tape", &work);
            plan.output().assert_success();
            assert_eq!(run(&bin_dir(), "farmem run --local 4M --tape tape --stats now --"), "");
            assert!(Stats::read(&work.path().join("now"))["faults_on_tape"] > 0);
        }
        run(&old, "farmem run --local 4M --stats then --");
        let [then, now] = ["then", "now"].map(|name| -> Value {
            serde_json::from_slice(&fs::read(work.path().join(name)).unwrap()).unwrap()
        });
        assert_eq!(then["format_version"], now["format_version"]);
        assert_eq!(then.as_object().unwrap().keys().find(|&key| !now[key].is_u64()), None);
    }
}

#[test]
fn every_released_command_and_flag_is_still_offered() {
    let commands = "farmem run,farmem doctor,farmem top,farmem budget,farmem tape record,\
        farmem tape plan,memserver,fltrace record,fltrace report";
    for release in releases() {
        for line in commands.split(',').map(|name| format!("{name} --help")) {
            let [then, now] = [release.join("bin"), bin_dir()]
                .map(|bin| command(&bin, &line, "/").output().assert_success().text());
            let words = |text: &str| -> Vec<String> {
                let words = text.split(|it: char| !it.is_alphanumeric() && !"-_".contains(it));
                let is_name = |it: &&str| it.starts_with("--") || it.starts_with("FARMEM_");
                words.filter(is_name).map(str::to_owned).collect()
            };
            let (then, now) = (words(&then), words(&now));
            assert!(!then.is_empty());
            assert_eq!(then.iter().find(|word| !now.contains(word)), None, "{line}");
        }
    }
}
