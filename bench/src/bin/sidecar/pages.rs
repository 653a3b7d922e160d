//! PD3's page server: 4 KiB pages under 8-byte numbers, with a protocol and a parser of its own.
//!
//! A request is `R` and a number, or `W`, a number and a page. The reply is the page, or `W`.

use crate::load::{Shape, drive};
use crate::servers::Servers;
use farmem_sidecar::parser::{Found, Operation, RequestParser, Unparsable};
use farmem_tests::Run;
use resp_cache::{Cache, Settings, Step, commands};

const PAGE_BYTES: usize = 4096;
const HEADER_BYTES: usize = 9;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, default_value_t = 50_000)]
    pages: usize,
    #[arg(long, default_value_t = 64_000)]
    requests: usize,
    #[arg(long, default_value_t = 3)]
    runs: usize,
}

#[derive(Default)]
struct PageParser {
    header: Vec<u8>,
    page_bytes_left: usize,
}

impl RequestParser for PageParser {
    fn parse(&mut self, mut bytes: &[u8], found: &mut Found<'_>) -> Result<(), Unparsable> {
        while !bytes.is_empty() {
            let skipped = self.page_bytes_left.min(bytes.len());
            let end = (skipped + HEADER_BYTES - self.header.len()).min(bytes.len());
            self.page_bytes_left -= skipped;
            self.header.extend_from_slice(&bytes[skipped..end]);
            bytes = &bytes[end..];
            if self.header.len() == HEADER_BYTES {
                let operation;
                (operation, self.page_bytes_left) = match self.header[0] {
                    b'R' => (Operation::Read, 0),
                    b'W' => (Operation::Write, PAGE_BYTES),
                    _ => return Err(Unparsable),
                };
                found(&self.header[1..], operation);
                self.header.clear();
            }
        }
        Ok(())
    }
}

fn execute(input: &[u8], cache: &mut Cache, output: &mut Vec<u8>) -> Step {
    let length = match input.first() {
        Some(b'R') => HEADER_BYTES,
        Some(b'W') => HEADER_BYTES + PAGE_BYTES,
        // The benchmark reads the statistics by INFO.
        _ => return commands::execute(input, cache, output),
    };
    let Some(request) = input.get(..length) else { return Step::Incomplete };
    let reply = match request[1..].split_at(HEADER_BYTES - 1) {
        (number, []) => cache.get(number).ok().flatten(),
        (number, page) => cache.set(number, page).ok().map(|()| &b"W"[..]),
    };
    reply.map_or(Step::Close, |reply| {
        output.extend_from_slice(reply);
        Step::Done(length)
    })
}

pub fn serve(settings: Settings) {
    let Err(error) = settings.serve(PageParser::default, execute);
    panic!("{error}");
}

fn push_header(into: &mut Vec<u8>, operation: u8, number: usize) {
    into.push(operation);
    into.extend_from_slice(&(number as u64).to_le_bytes());
}

fn push_page(into: &mut Vec<u8>, number: usize) {
    into.extend_from_slice([(number as u64).to_le_bytes(); PAGE_BYTES / 8].as_flattened());
}

pub fn run(&Arguments { pages, requests, runs }: &Arguments) {
    let program = Run::new(std::env::current_exe().expect("our own path")).arg("serve-pages");
    let servers = Servers::start(&program, pages * PAGE_BYTES, 5);
    for server in &servers.all {
        let mut numbers = (0..pages).cycle();
        drive(&server.address, Shape::filling(pages), |request, reply| {
            let number = numbers.next().expect("there are pages");
            push_header(request, b'W', number);
            push_page(request, number);
            reply.push(b'W');
        });
    }
    let (shape, mut random) =
        (Shape { connections: 8, pipeline: 32, requests }, fastrand::Rng::with_seed(1));
    servers.compare("Random pages, 8 clients, pipelines of 32", runs, |server| {
        drive(&server.address, shape, |request, reply| {
            let number = random.usize(..pages);
            push_header(request, b'R', number);
            push_page(reply, number);
        })
    });
}
