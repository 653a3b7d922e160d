//! `farmem servers`, and names whose addresses change.

use crate::hosts::{Hosts, label};
use crate::redis::Redis;
use crate::{
    KeyFile, assert_says, await_state, drain, farmem_servers, finish, servers, start, survey,
    survivor,
};
use farmem_tests::{
    Memserver, Nobody, Run, binary, c_program, free_port, library, tempdir, wait_for,
};

#[test]
fn a_job_and_its_forks_move_to_an_added_server() {
    let key = KeyFile::new(&"k".repeat(32));
    let keyed =
        || Memserver::start_at("127.0.0.1:0", [["--capacity", "256M"], key.flags()].concat());
    let (old, new, redis) = (keyed(), keyed(), Redis::start(&[]));
    let run = survivor(1, &[old.url()], 1).flags(key.flags()).env("FARMEM_ENCRYPT", "on");
    let program = start(&run.env("FARMEM_DEADLINE_MS", "2000"));
    let listing = farmem_servers(&program, &["add", new.address()]).output();
    assert_says(&listing.assert_success().text(), &[&old.url(), &new.url(), "safe to drain"]);
    survey(&program, &["remove", &old.url()]);
    drop(old);
    survey(&program, &["add", &redis.url()]);
    survey(&program, &["remove", &new.url()]);
    drop(new);
    assert_ne!(await_state(&program, "redis://", "up")["held_bytes"], 0);
    finish(program);
}

#[test]
fn programs_that_start_later_use_the_changed_list() {
    let ([old, new], directory) = (servers(["256M"; 2]), tempdir().unwrap());
    // The second `farmem run` inherits the name of a server that is gone by then.
    let script =
        r#"echo waiting >&2; until [ -e go ]; do sleep 0.02; done; exec "$0" run -- "$1" 1"#;
    let run = Run::new("sh").args(["-c", script]).args([binary("farmem"), c_program("survivor")]);
    let program = run.dir(directory.path()).local("4M").server(old.url()).spawn();
    crate::await_warning(&program, "waiting");
    survey(&program, &["add", &new.url()]);
    survey(&program, &["remove", &old.url()]);
    drop(old);
    std::fs::write(directory.path().join("go"), "").unwrap();
    program.wait_for_line("ready");
    assert_ne!(await_state(&program, &new.url(), "up")["held_bytes"], 0);
    assert!(!finish(program).stderr.contains("cannot be reached"));
}

#[test]
fn a_program_that_begins_to_page_while_its_server_is_away_goes_on() {
    let (server, directory) = (Memserver::start("256M"), tempdir().unwrap());
    let script = r#"echo waiting >&2; until [ -e go ]; do sleep 0.02; done; exec "$0" 1"#;
    let run = Run::new("sh").args(["-c", script]).arg(c_program("survivor"));
    let program = run.dir(directory.path()).local("4M").server(server.url()).spawn();
    crate::await_warning(&program, "waiting");
    let address = server.address().to_owned();
    drain(server, &program);
    std::fs::write(directory.path().join("go"), "").unwrap();
    program.wait_for_line("ready");
    let _successor = Memserver::start_at(&address, ["--capacity", "256M"]);
    let holds_pages = || await_state(&program, &address, "up")["held_bytes"] != 0;
    wait_for("pages to leave", || holds_pages().then_some(()));
    finish(program);
}

#[test]
fn a_rolling_update_to_new_addresses_loses_nothing() {
    let mut hosts = Hosts::new();
    let mut servers = vec![hosts.start(), hosts.start()];
    hosts.publish(&servers);
    let program =
        start(&hosts.known_to(survivor(1, &[hosts.url()], 1).env("FARMEM_DEADLINE_MS", "2000")));
    for _ in 0..2 {
        let old = servers.remove(0);
        hosts.publish(&servers);
        drain(old, &program);
        servers.push(hosts.start());
        hosts.publish(&servers);
        await_state(&program, &label(&servers[1]), "up");
    }
    let has_only_the_new = || survey(&program, &[])["servers"].as_array().unwrap().len() == 2;
    wait_for("the old addresses to be forgotten", || has_only_the_new().then_some(()));
    finish(program);
}

#[test]
fn names_are_followed_without_the_launcher_by_a_process_that_ends_with_the_job() {
    let mut hosts = Hosts::new();
    let (old, new) = (hosts.start(), hosts.start());
    hosts.publish([&old]);
    let mark = format!("FARMEM_SERVER={}", hosts.url());
    let run = Run::new("env").args([
        &mark,
        "FARMEM_LOCAL=4M",
        &format!("LD_PRELOAD={}", library().display()),
    ]);
    let program = start(&hosts.known_to(run.arg(c_program("survivor")).arg("1")));
    let resolvers = || {
        let processes = std::fs::read_dir("/proc").unwrap().flatten().map(|it| it.path());
        let text = |path: std::path::PathBuf| std::fs::read_to_string(path).unwrap_or_default();
        let named = processes.filter(|it| text(it.join("comm")) == "farmem-names\n");
        named.filter(|it| text(it.join("environ")).contains(&mark)).count()
    };
    assert_eq!(resolvers(), 1);
    hosts.publish([&new]);
    crate::await_warning(&program, &format!("{} has joined", label(&new)));
    drain(old, &program);
    program.signal(libc::SIGUSR1);
    assert_eq!(program.wait().assert_success().text(), "ready\nok\n");
    wait_for("the resolver to end", || (resolvers() == 0).then_some(()));
}

#[test]
fn bad_changes_are_refused_and_change_nothing() {
    let server = Memserver::start("256M");
    let program = start(&Run::new(c_program("dormant")).local("4M").server(server.url()));
    let refuses = |words: &[&str], phrases: &[&str]| {
        farmem_servers(&program, words).output().assert_failure(125, phrases);
    };
    let absent = format!("127.0.0.1:{}", free_port());
    refuses(&["add", &absent], &[&absent, "refused"]);
    refuses(&["add", "http://a:7"], &["scheme"]);
    refuses(&["add", &format!("redis://{absent}")], &["does not encrypt", "FARMEM_ENCRYPT"]);
    refuses(&["remove", &absent], &["not a server of this job", &server.url()]);
    let nobody = Nobody::with_device_mode("600");
    let stranger = Run::new(nobody.copy(&binary("farmem"))).user(65534, 65534);
    let stranger = stranger.args(["servers", &program.pid().to_string(), "remove", &server.url()]);
    stranger.output().assert_failure(125, &["permission denied", "owner"]);
    assert_eq!(
        survey(&program, &["add", server.address()])["servers"].as_array().unwrap().len(),
        1
    );
    assert_eq!(finish(program).stderr, "");

    let alone = start(&Run::new(c_program("dormant")).local("4M"));
    farmem_servers(&alone, &[]).output().assert_failure(125, &["no list of servers", "--server"]);
    finish(alone);
}
