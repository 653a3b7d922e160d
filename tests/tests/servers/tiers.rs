//! Compressed RAM, servers and the disk as one store.

use crate::file::{directory, own_file};
use crate::proxy::Proxy;
use crate::redis::Redis;
use crate::{await_warning, connect, finish, hasty, options, servers, slabs_by_server};
use crate::{start, survivor, urls};
use farmem_store::conformance::{self, Child, Churn, Client, Pages, slot};
use farmem_store::{
    Compression, Connection, ErrorKind, Op, Options, Prepared, Spill, Store, Tiers,
};
use farmem_tests::{Memserver, Run, c_program};
use std::path::Path;
use std::sync::Arc;

const MIB: usize = 1 << 20;

/// With this allowance nearly every page goes down.
const SMALL: usize = MIB;

pub fn tiered(options: &Options, allowance_bytes: usize, spill: Option<&Path>) -> Prepared {
    let mut tiers = Tiers::new(allowance_bytes);
    tiers.spill = spill.map_or(Spill::Off, |directory| Spill::Directory(directory.into()));
    options.prepare().unwrap().with_tiers(tiers)
}

pub fn open(prepared: &Prepared) -> (Arc<dyn Store>, Client) {
    let Connection { store, lane } = prepared.connect().unwrap();
    (store, Client(lane))
}

#[test]
fn compressed_ram_conforms_with_every_method() {
    for compression in [Compression::Auto, Compression::Lz4, Compression::Zstd] {
        let mut tiers = Tiers::new(256 * MIB);
        tiers.compression = compression;
        conformance::run_prepared(&Options::default().prepare().unwrap().with_tiers(tiers));
    }
}

#[test]
fn a_disk_conforms_packed_and_plain() {
    let (directory, _) = directory();
    for compression in [Compression::Auto, Compression::Off] {
        let mut tiers = Tiers::new(SMALL);
        (tiers.compression, tiers.spill) = (compression, Spill::Directory(directory.path().into()));
        conformance::run_prepared(&Options::default().prepare().unwrap().with_tiers(tiers));
    }
}

#[test]
fn replicated_servers_that_spill_to_a_disk_conform() {
    let (servers, (directory, _)) = (servers(["8M"; 2]), directory());
    let options = Options { encrypt: Some(true), ..options(urls(&servers), 2) };
    conformance::run_prepared(&tiered(&options, SMALL, Some(directory.path())));
}

#[test]
fn redis_conforms_with_packed_pages() {
    let redis = Redis::start(&[]);
    conformance::run_prepared(&tiered(&options([redis.url()], 1), SMALL, None));
}

#[test]
fn a_pool_fills_its_servers_before_its_disk() {
    let (server, (_directory, url)) = (Memserver::start("8M"), directory());
    let (store, mut client) = connect(&options([url, server.url()], 1));
    (0..2).for_each(|slab| client.add_slab(slab, 1).unwrap());
    assert_eq!(slabs_by_server(&*store), [0, 2]);
    client.add_slab(2, 1).unwrap();
    assert_eq!(slabs_by_server(&*store), [1, 2]);
    assert!(store.local_bytes() >= 3 * 1024 * 20, "the tags of three slabs count");
}

#[test]
fn packed_pages_are_encrypted_and_take_less_of_every_tier() {
    let (server, (directory, _)) = (Memserver::start("4M"), directory());
    let proxy = Proxy::new(&server);
    let options = Options { encrypt: Some(true), ..options([proxy.url.clone()], 1) };
    let (store, mut client) = open(&tiered(&options, SMALL, Some(directory.path())));
    let secret = b"a secret that LZ4 would leave as it is";
    for slab in 0..8 {
        client.0.allocate(farmem_store::SlabId(slab)).unwrap();
        for at in (0..1024).step_by(256) {
            let mut pages = Pages::new(256);
            for index in 0..256 {
                conformance::fill(pages.page(index), u64::from(index) << 32 | 800 << 8 | 4);
                pages.page(index)[..secret.len()].copy_from_slice(secret);
            }
            client.transfer(Op::Write, slot(slab, at), pages).unwrap();
        }
    }
    let usage = store.usage();
    for tier in [usage.servers, usage.disk] {
        assert!(tier.page_bytes > 8 << 20 && tier.written_bytes < tier.page_bytes / 3, "{usage:?}");
    }
    for seen in [proxy.recorded(), std::fs::read(own_file(&directory)).unwrap()] {
        assert!(seen.len() > MIB && !seen.windows(secret.len()).any(|it| it == secret));
    }
}

#[test]
fn a_damaged_packed_page_is_an_error_even_unverified() {
    let (directory, _) = directory();
    for (encrypt, verify) in [(true, true), (false, false)] {
        let options = Options { encrypt: Some(encrypt), verify, ..Options::default() };
        let (_store, mut client) = open(&tiered(&options, SMALL, Some(directory.path())));
        (0..2).for_each(|slab| client.add_slab(slab, 1).unwrap());
        let file = std::fs::File::options().write(true).open(own_file(&directory)).unwrap();
        std::os::unix::fs::FileExt::write_all_at(&file, b"damage", 100).unwrap();
        assert_eq!(client.expect_slab(0, 1).unwrap_err().kind, ErrorKind::Corrupt);
    }
}

#[test]
fn a_fork_in_mid_demotion_still_outlives_its_servers() {
    let mut servers = Vec::from(servers(["64M"; 3]));
    let (store, mut client) = open(&tiered(&hasty(options(urls(&servers), 2)), 64 * MIB, None));
    let mut churn = Churn::new(&mut client, 0, 2, 1).unwrap();
    churn.run(&*store, &mut client, 300).unwrap();
    store.set_allowance(SMALL);
    let written = store.usage().servers.written_bytes;
    while store.usage().servers.written_bytes == written {
        client.0.poll(&mut Vec::new()).unwrap();
    }
    let victim = store.health().iter().position(|it| it.slabs > 0).unwrap();
    let child = Child::fork(store.prepare_fork().unwrap(), |store, child| {
        child.until("the child has two copies again", || store.health()[victim].slabs == 0)?;
        churn.verify(child)
    });
    servers[victim].process.signal(libc::SIGTERM);
    child.run(&mut client).unwrap();
    client.until("the parent has moved too", || store.health()[victim].slabs == 0).unwrap();
    servers.remove(victim);
    churn.verify(&mut client).unwrap();
}

#[test]
fn a_forking_program_goes_through_every_tier_and_outlives_a_server() {
    let (mut servers, (directory, _)) = (Vec::from(servers(["12M"; 3])), directory());
    let run = survivor(1, &urls(&servers), 2).flags(["--compress", "auto", "--spill"]);
    let program = start(&run.flags([directory.path()]));
    let address = servers.remove(0).address().to_owned();
    await_warning(&program, &address);
    finish(program);
}

#[test]
fn a_database_lives_in_compressed_ram_alone() {
    let script = "create table t(k integer primary key, v text);
        with recursive n(i) as (select 1 union all select i + 1 from n where i < 200000)
        insert into t select i, printf('%0200d', i * 2654435761) from n;
        select count(*), sum(length(v)), max(v) from t;";
    let sqlite = Run::new("sqlite3").args([":memory:", script]);
    let paged = sqlite.clone().local("24M").flags(["--limit", "auto", "--spill", "off"]).output();
    paged.assert_paged().assert_same_as(&sqlite.output());
    assert_eq!(paged.stderr, "");
}

#[test]
fn a_directory_that_cannot_be_used_is_refused() {
    let run = Run::new("true").local("8M").flags(["--spill", "/nonexistent/directory"]);
    run.output().assert_failure(125, &["cannot spill to /nonexistent/directory", "fix"]);
}

#[test]
fn a_fork_reaches_the_disk_after_a_chroot_and_whatever_became_of_descriptors() {
    for (program, case) in [
        ("credentials", "chroot_while_paging"),
        ("credentials", "full_daemon_while_paging"),
        ("descriptors", "close_inline_from_before_paging"),
        ("descriptors", "children_with_a_full_table_work"),
    ] {
        let (directory, _) = directory();
        let budget = if case.contains("before_paging") { "12M" } else { "4M" };
        let run = Run::new(c_program(program)).arg(case).dir(&directory).local(budget);
        // The pipe makes the shell wait for a daemon.
        let run = run.wrapped_in(["bash", "-c", "set -o pipefail; \"$@\" | cat", "case"]);
        let outcome =
            run.flags(["--compress", "auto", "--spill"]).flags([directory.path()]).output();
        assert_eq!(outcome.assert_paged().text(), "ok\n", "{case}");
    }
}
