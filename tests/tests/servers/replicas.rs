//! Replicas that freeze or die, one after another.

use crate::{
    assert_says, await_state, connect, finish, options, servers, start, survey, survivor, urls,
};
use farmem_store::conformance::slot;
use farmem_store::{Options, SlabId};
use farmem_tests::{
    Compile, Run, binary, c_program, free_port, repository, wait_for, wait_for_port,
};
use std::io::{Read, Write};
use std::time::Duration;

#[test]
fn three_of_five_servers_die_as_soon_as_it_is_called_safe() {
    let mut servers = Vec::from(servers(["256M"; 5]));
    let program = start(&survivor(1, &urls(&servers), 2));
    for _ in 0..3 {
        drop(servers.pop());
        assert_eq!(survey(&program, &["--wait"])["safe"], true);
    }
    finish(program);
}

#[test]
fn missing_copies_show_in_the_listing_top_metrics_and_statistics() {
    let ([staying, dying, spare], port) = (servers(["256M"; 3]), free_port());
    let run = Run::new(c_program("dormant")).local("4M").server(staying.url()).server(dying.url());
    let program = start(&run.flags(["--replicas", "2", "--metrics", &format!("127.0.0.1:{port}")]));
    let is_called_safe = || {
        let (mut stream, mut text) = (wait_for_port(port), String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut text).unwrap();
        assert_says(&text, &["\nfarmem_slabs_short_of_replicas "]);
        text.contains("\nfarmem_slabs_short_of_replicas 0\n")
    };
    survey(&program, &["--wait"]);
    drop(dying);
    // The very first answer knows of it.
    assert_eq!(survey(&program, &[])["safe"], false);
    assert!(!is_called_safe());
    let top =
        Run::new(binary("farmem")).args(["top", "--interval", "0.1", &program.pid().to_string()]);
    assert_says(&top.output().text(), &["unsafe to take a server down", "fewer than 2 copies"]);
    let waiting = crate::farmem_servers(&program, &["--wait", "--timeout", "1"]).output();
    waiting.assert_failure(125, &["no progress", "add a server"]);

    assert_eq!(survey(&program, &["add", &spare.url(), "--wait"])["safe"], true);
    wait_for("the metric to follow", || is_called_safe().then_some(()));
    drop(staying);
    let statistics = program.stats_path();
    let figure = |name: &str| {
        let text = std::fs::read_to_string(&statistics).unwrap();
        text.parse::<serde_json::Value>()
            .ok()
            .and_then(|it| it[name].as_u64())
            .filter(|&it| it >= 16 << 20)
    };
    wait_for("the statistics", || {
        figure("server_copied_bytes").and(figure("peak_short_of_replicas_bytes"))
    });
    finish(program);
}

#[test]
fn scarce_room_goes_to_the_slabs_with_the_fewest_copies() {
    // Slabs 0 to 2 end with two copies of three, and 3 to 5 with one. There is room for three more.
    let [kept, early, late, dying, spare] = servers(["64M", "12M", "12M", "64M", "12M"]);
    [&late, &spare].iter().for_each(|server| server.process.signal(libc::SIGSTOP));
    let all = [&kept, &early, &late, &dying, &spare].map(|server| server.url());
    let (store, mut client) = connect(&crate::hasty(options(all, 3)));
    let add = |slabs: std::ops::Range<u32>, client: &mut farmem_store::conformance::Client| {
        for slab in slabs {
            client.0.allocate(SlabId(slab)).unwrap();
            client.write(slot(slab, 0), 1, 1).unwrap();
        }
    };
    add(0..3, &mut client);
    late.process.signal(libc::SIGCONT);
    client.until("the third server answers", || store.health()[2].up).unwrap();
    add(3..6, &mut client);
    let is_whole = || store.refresh().unwrap().short_slabs == 0;
    client.until("every slab has its copies", is_whole).unwrap();
    drop((late, dying));
    client.until("both are missed", || !store.health()[2].up && !store.health()[3].up).unwrap();
    spare.process.signal(libc::SIGCONT);
    client
        .until("the room is used", || {
            store.refresh().unwrap().copied_slabs >= 3
                && store.health()[4].slabs == 3
                && !store.is_moving_slabs()
        })
        .unwrap();
    drop(kept);
    (0..6).for_each(|slab| client.expect(slot(slab, 0), 1, 1).unwrap());
}

#[test]
fn no_request_waits_for_the_deadline_of_a_frozen_replica() {
    for frozen in 0..2 {
        let servers = servers(["64M"; 2]);
        let deadline = Duration::from_secs(600);
        let (store, mut client) = connect(&Options { deadline, ..options(urls(&servers), 2) });
        (0..2).for_each(|slab| client.add_slab(slab, 1).unwrap());
        let is_whole = || store.refresh().unwrap().short_slabs == 0;
        client.until("every slab has its copies", is_whole).unwrap();
        servers[frozen].process.signal(libc::SIGSTOP);
        client.expect_slab(0, 1).unwrap();
        client.write(slot(1, 0), 64, 2).unwrap();
        client.add_slab(2, 1).unwrap();
        drop(store.prepare_fork().unwrap());
        servers[frozen].process.signal(libc::SIGCONT);
        client
            .until("the copies are made again", || store.health()[frozen].slabs == 3 && is_whole())
            .unwrap();
        servers[1 - frozen].process.signal(libc::SIGKILL);
        client.expect(slot(1, 0), 64, 2).unwrap();
        client.expect_slab(2, 1).unwrap();
    }
}

#[test]
fn parallel_handlers_pass_over_a_frozen_replica() {
    let servers = servers(["256M"; 2]);
    let source = repository().join("bench/programs/operated.c");
    let run = Run::new(Compile::new(source).build()).args(["48", "4"]).local("16M");
    let run = urls(&servers).iter().fold(run.flags(["--replicas", "2"]), Run::server);
    // Far longer than the test may take.
    let program = start(&run.env("FARMEM_DEADLINE_MS", "600000"));
    survey(&program, &["--wait"]);
    servers[0].process.signal(libc::SIGSTOP);
    let evicted = || program.stats()[farmem_tests::Counter::PagesWritten];
    let before = evicted();
    wait_for("the program to go on writing", || (evicted() > before + 8192).then_some(()));
    servers[0].process.signal(libc::SIGCONT);
    await_state(&program, &servers[0].url(), "up");
    program.signal(libc::SIGUSR1);
    program.wait().assert_paged();
}
