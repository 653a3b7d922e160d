//! A host name whose addresses a test changes, and servers at those addresses.

use farmem_tests::{Memserver, Run, TempDir, free_port, tempdir};
use std::fs;
use std::os::unix::fs::FileExt;

pub const NAME: &str = "far.test";
/// The file keeps its size, so that one write replaces it.
const FILE_BYTES: usize = 1024;
/// No name server is ever asked.
const WITH_HOSTS: &str = r#"mount --bind "$1/hosts" /etc/hosts &&
mount --bind "$1/nsswitch" /etc/nsswitch.conf && shift && exec "$@""#;

pub struct Hosts {
    directory: TempDir,
    port: u16,
    last_address: u8,
}

impl Hosts {
    pub fn new() -> Self {
        let directory = tempdir().unwrap();
        fs::write(directory.path().join("hosts"), "").unwrap();
        fs::write(directory.path().join("nsswitch"), "hosts: files\n").unwrap();
        Self { directory, port: free_port(), last_address: 1 }
    }

    pub fn url(&self) -> String {
        format!("tcp://{NAME}:{}", self.port)
    }

    /// Starts a server at a loopback address that none has had.
    pub fn start(&mut self) -> Memserver {
        self.last_address += 1;
        let address = format!("127.0.0.{}:{}", self.last_address, self.port);
        Memserver::start_at(&address, ["--capacity", "512M"])
    }

    /// Gives the name the addresses of these servers.
    pub fn publish<'a>(&self, servers: impl IntoIterator<Item = &'a Memserver>) {
        let lines: String = servers.into_iter().map(|it| format!("{} {NAME}\n", ip(it))).collect();
        let file = fs::File::options().write(true).open(self.directory.path().join("hosts"));
        file.unwrap().write_all_at(format!("{lines:\n<FILE_BYTES$}").as_bytes(), 0).unwrap();
    }

    /// Has `run` know the name, in a mount namespace of its own.
    pub fn known_to(&self, run: Run) -> Run {
        let directory = self.directory.path().to_str().unwrap();
        let run = run.env("RESOLV_MULTI", "on");
        run.wrapped_in(["unshare", "--mount", "sh", "-c", WITH_HOSTS, "with-hosts", directory])
    }
}

fn ip(server: &Memserver) -> &str {
    server.address().split(':').next().unwrap()
}

/// How farmem names a server that it knows by the name.
pub fn label(server: &Memserver) -> String {
    format!("({})", ip(server))
}
