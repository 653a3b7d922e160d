//! A closed-loop client for any protocol whose replies are known in advance.

use farmem_bench::percentile;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Instant;

/// What a client saw.
#[derive(Clone, Copy)]
pub struct Sample {
    pub per_second: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
}

/// How a client behaves.
#[derive(Clone, Copy)]
pub struct Shape {
    pub connections: usize,
    pub pipeline: usize,
    pub requests: usize,
}

impl Shape {
    /// Exactly `requests`, give or take a batch, on one connection.
    pub fn filling(requests: usize) -> Self {
        Self { connections: 1, pipeline: 100, requests }
    }
}

struct Client {
    stream: TcpStream,
    expected: Vec<u8>,
    sent: Instant,
}

/// Sends the requests that `next` appends to its first buffer, and checks that the replies are
/// what it appends to its second. Like redis-benchmark, it times a batch as a whole.
pub fn drive(
    address: &str,
    shape: Shape,
    mut next: impl FnMut(&mut Vec<u8>, &mut Vec<u8>),
) -> Sample {
    let connect = |_| {
        let stream = TcpStream::connect(address).expect("the server listens");
        stream.set_nodelay(true).expect("a TCP socket");
        Client { stream, expected: Vec::new(), sent: Instant::now() }
    };
    let mut clients: Vec<_> = (0..shape.connections).map(connect).collect();
    let (mut buffer, mut latencies_ms, start) = (Vec::new(), Vec::new(), Instant::now());
    let batches = shape.requests.div_ceil(shape.pipeline);
    for turn in 0..batches + shape.connections {
        let client = &mut clients[turn % shape.connections];
        if !client.expected.is_empty() {
            buffer.resize(client.expected.len(), 0);
            client.stream.read_exact(&mut buffer).expect("the server replies");
            latencies_ms.push(client.sent.elapsed().as_secs_f64() * 1e3);
            assert!(buffer == client.expected, "a wrong reply");
            client.expected.clear();
        }
        if turn < batches {
            buffer.clear();
            (0..shape.pipeline).for_each(|_| next(&mut buffer, &mut client.expected));
            client.sent = Instant::now();
            client.stream.write_all(&buffer).expect("the server reads");
        }
    }
    let per_second = (batches * shape.pipeline) as f64 / start.elapsed().as_secs_f64();
    let [p50_ms, p99_ms] = [50, 99].map(|percent| percentile(latencies_ms.clone(), percent));
    Sample { per_second, p50_ms, p99_ms }
}

/// `count` draws from `0..keys` by Zipf's law with YCSB's exponent. Popular keys lie anywhere.
pub fn zipf(keys: usize, count: usize) -> Vec<usize> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut by_rank: Vec<usize> = (0..keys).collect();
    random.shuffle(&mut by_rank);
    let mut total = 0.0;
    let add = |rank: usize| {
        total += (rank as f64).powf(-0.99);
        total
    };
    let cumulative: Vec<f64> = (1..=keys).map(add).collect();
    let draw = |_| {
        let point = random.f64() * total;
        by_rank[cumulative.partition_point(|&sum| sum < point)]
    };
    (0..count).map(draw).collect()
}
