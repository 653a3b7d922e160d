//! Getting in: ACLs, TLS, and what `farmem doctor` and the messages say.

use super::{PASSWORD, Redis, sleeper};
use crate::{
    DEADLINE, assert_says, await_warning, connect, finish, options, refusal, start, survivor,
};
use farmem_store::conformance;
use farmem_sys::seccomp::{CALLS, Need};
use farmem_tests::{Compile, Run, TempDir, binary, free_port, repository, tempdir, wait_for};

impl Redis {
    /// Makes the user that the manual gives, with `more` rules, and returns its URL.
    fn documented_user(&self, more: &str) -> String {
        let page = std::fs::read_to_string(repository().join("docs/redis.md")).unwrap();
        let command = &page[page.find("ACL SETUSER farmem ").unwrap()..];
        let words =
            command.split("```").next().unwrap().split_whitespace().chain(more.split_whitespace());
        assert_eq!(self.ask(&Vec::from_iter(words).join(" ")), "OK");
        format!("redis://farmem:PASSWORD@127.0.0.1:{}", self.port)
    }
}

fn doctor(url: &str) -> String {
    let doctor = Run::new(binary("farmem")).args(["doctor", "--spill", "off", "--server", url]);
    doctor.output().assert_success().text()
}

#[test]
fn the_documented_acl_is_enough_even_for_a_stopped_program() {
    let [redis, _replica] = Redis::pair();
    let url = redis.documented_user("");
    assert!(!doctor(&url).contains("note  redis"));
    finish(start(&survivor(1, std::slice::from_ref(&url), 1)));
    let run = |db, margin| sleeper(&format!("{url}/{db}")).env("FARMEM_REDIS_MARGIN_S", margin);
    let [swept, unswept, crashed] =
        [run(1, "60"), run(2, "0"), run(3, "60")].map(|run| start(&run));
    [&swept, &unswept].iter().for_each(|program| program.signal(libc::SIGSTOP));
    drop(crashed);
    // By then a whole lease has passed.
    wait_for("the keys to expire", || (!redis.ask("INFO keyspace").contains("db3")).then_some(()));
    std::thread::sleep(DEADLINE * 4);
    for program in [swept, unswept] {
        program.signal(libc::SIGCONT);
        finish(program);
    }
    assert_eq!(redis.ask("ACL LOG"), "");
}

#[test]
fn the_documented_acl_is_enough_for_a_cluster() {
    let nodes = Redis::cluster();
    let urls: Vec<_> = nodes.iter().map(|node| node.documented_user("")).collect();
    let (store, mut client) = connect(&options([urls[0].clone()], 1));
    (0..3).for_each(|slab| client.add_slab(slab, 1).unwrap());
    assert_eq!(crate::slabs_by_server(&*store), [1, 1, 1]);
}

#[test]
fn an_acl_that_would_lose_pages_is_never_silent() {
    let redis = Redis::start(&[]);
    let url = redis.documented_user("-blpop");
    assert_says(
        &doctor(&url),
        &["blpop", "a stopped program would lose its pages", "docs/redis.md"],
    );
    let program = start(&survivor(1, std::slice::from_ref(&url), 1));
    await_warning(&program, "may lose its pages");
    assert_says(&finish(program).stderr, &["blpop", "docs/redis.md"]);
    redis.documented_user("-eval");
    assert_says(&refusal(&options([url], 1)), &["eval", "the ACL that docs/redis.md lists"]);
}

#[test]
fn doctor_warns_of_an_evicting_policy() {
    let redis = Redis::start(&["--maxmemory", "1gb", "--maxmemory-policy", "volatile-lru"]);
    let report = doctor(&redis.url());
    assert_says(&report, &["note  redis", "volatile-lru", "maxmemory-policy noeviction"]);
    assert!(!report.contains(PASSWORD));
    redis.ask("CONFIG SET maxmemory-policy noeviction");
    assert!(!doctor(&redis.url()).contains("maxmemory-policy"));
}

#[test]
fn a_wrong_database_or_scheme_gets_advice_that_fits() {
    let (redis, node) = (Redis::start(&[]), Redis::join(&[]));
    let address = format!("127.0.0.1:{}", redis.port);
    assert_says(
        &refusal(&options([redis.url() + "/16"], 1)),
        &["DB index", "name a database that it has"],
    );
    assert_says(&refusal(&options([node.url() + "/1"], 1)), &["a Cluster has one database"]);
    std::thread::scope(|scope| {
        for url in [address.clone(), format!("rediss://{address}")] {
            let advice = format!("write redis://{address}");
            scope
                .spawn(move || assert_says(&refusal(&crate::hasty(options([url], 1))), &[&advice]));
        }
    });
}

/// A Redis with a second port for TLS, and the files of its authority.
struct Secured {
    redis: Redis,
    port: u16,
    files: TempDir,
}

impl Secured {
    /// `shown` is `server`, which the authority has signed for `localhost`, or `ca` itself.
    fn start(shown: &str, flags: &[&str]) -> Self {
        let (port, files) = (free_port(), tempdir().unwrap());
        let script = "set -e
            new() { name=$1; shift; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
                -days 2 -subj /CN=$name -keyout $name.key -out $name.crt \"$@\"; }
            new ca; new stranger
            for name in server client; do new $name -CA ca.crt -CAkey ca.key \
                -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost; done";
        Run::shell(script).dir(&files).output().assert_success();
        let path = files.path().display();
        let tls = format!(
            "--tls-port {port} --tls-cert-file {path}/{shown}.crt --tls-key-file {path}/{shown}.key \
             --tls-ca-cert-file {path}/ca.crt"
        );
        Self {
            redis: Redis::start(&[&Vec::from_iter(tls.split(' ')), flags].concat()),
            port,
            files,
        }
    }

    /// In `options`, `~` stands for the directory of the files.
    fn url(&self, host: &str, options: &str) -> String {
        let options = options.replace('~', self.files.path().to_str().unwrap());
        format!("rediss://:{PASSWORD}@{host}:{}?{options}", self.port)
    }
}

const MUTUAL: &str = "ssl_ca_certs=~/ca.crt&ssl_certfile=~/client.crt&ssl_keyfile=~/client.key";

#[test]
fn tls_with_a_client_certificate_conforms() {
    let server = Secured::start("server", &[]);
    conformance::run(&options([server.url("localhost", MUTUAL)], 1));
}

#[test]
fn a_forking_program_pages_over_tls_with_the_systems_authorities() {
    let server =
        Secured::start("server", &["--tls-auth-clients", "no", "--tls-protocols", "TLSv1.2"]);
    let run = survivor(1, &[server.url("localhost", "")], 1);
    let program = start(&run.env("SSL_CERT_FILE", server.files.path().join("ca.crt")));
    server.redis.await_reply("CLIENT LIST", "cmd=blpop");
    assert_ne!(server.redis.ask("CLIENT KILL TYPE normal"), "0");
    finish(program);
}

#[test]
fn tls_makes_only_the_listed_system_calls() {
    let server = Secured::start("server", &[]);
    let needed =
        CALLS.iter().filter(|it| [Need::Always, Need::MayFail, Need::Network].contains(&it.need));
    let needed = Vec::from_iter(needed.map(|call| call.name)).join(",");
    let words = format!("kill allow {needed},wait4,exit_group before tsync fork");
    let sandbox =
        Run::new(Compile::new("sandbox.c").flags(["-lseccomp"]).build()).args(words.split(' '));
    let outcome = sandbox.local("12M").server(server.url("localhost", MUTUAL)).output();
    assert_eq!((&*outcome.assert_paged().text(), &*outcome.stderr), ("paged\n", ""), "{outcome}");
}

#[test]
fn certificates_are_checked_and_failures_explained() {
    let server = Secured::start("server", &[]);
    for (url, advice) in [
        (server.url("localhost", ""), "add ?ssl_ca_certs="),
        (server.url("localhost", "ssl_ca_certs=~/stranger.crt"), "add ?ssl_ca_certs="),
        (server.url("127.0.0.1", MUTUAL), "use a name that its certificate has"),
        (server.url("localhost", "ssl_ca_certs=~/ca.crt"), "add ssl_certfile="),
        (server.url("localhost", "ssl_ca_certs=~/ca.key"), "holds no certificate"),
        (server.url("localhost", "ssl_ca_certs=~/absent"), "No such file"),
        (format!("redis://127.0.0.1:{}", server.port), "write rediss://"),
    ] {
        assert_says(&refusal(&options([url], 1)), &[advice]);
    }
    let unnamed = server.url("127.0.0.1", &format!("{MUTUAL}&ssl_check_hostname=false"));
    let self_signed = Secured::start("ca", &[]);
    for url in [unnamed, self_signed.url("127.0.0.1", MUTUAL)] {
        connect(&options([url], 1)).1.add_slab(0, 1).unwrap();
    }
}
