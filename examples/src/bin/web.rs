//! A web front end. A request makes 32 lookups in a hash table to choose an 8 KiB object, which it
//! compresses and encrypts.
//!
//! The objects stream through memory and push out the table, which every request needs. `ev_prio` on
//! the object's hint, with `--policy priority`, keeps the table local.

use std::process::ExitCode;

use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher};
use clap::Parser;
use farmem_examples::{Clients, Common, Popularity, conclude, measure, mix, place, tabulate};
use farmem_hints::hint_fault;

/// A web front end: hash table lookups, then an object compressed and encrypted
#[derive(Parser)]
struct Options {
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    clients: Clients,
    /// How many requests to serve
    #[arg(long, default_value_t = 50_000)]
    requests: u64,
}

const LOOKUPS_PER_REQUEST: usize = 32;
const ZIPF_EXPONENT: f64 = 0.8;
const TABLE_PERCENT: usize = 30;
/// The table is filled a part at a time, so that the part can be local.
const LOAD_PASSES: usize = 8;
const OBJECT_BYTES: usize = 8192;
/// Room for an object that does not compress.
const RESPONSE_BYTES: usize = OBJECT_BYTES + OBJECT_BYTES / 4;
const LEAVES_FIRST: u8 = 1;
/// One response in this many is decoded again and compared.
const CHECK_EVERY: u64 = 32;
const DEMONSTRATION_KEY: [u8; 32] = [7; 32];

type Object = [u8; OBJECT_BYTES];

/// A slot of the table. A key of zero marks it empty.
#[derive(Clone, Copy, Default)]
struct Slot {
    key: u64,
    user: u64,
}

struct Service<const HINTS: bool> {
    /// Open addressing, half full.
    table: Vec<Slot>,
    objects: Vec<Object>,
}

/// Words from a small vocabulary, so that it compresses as text does.
fn object_of(id: usize) -> Object {
    let mut object = [0; OBJECT_BYTES];
    for (position, word) in object.chunks_exact_mut(8).enumerate() {
        let choice = mix((id * OBJECT_BYTES + position) as u64) % 64;
        word.copy_from_slice(&mix(id as u64 + choice).to_le_bytes());
    }
    object
}

/// Encrypts, or decrypts.
fn apply_cipher(client: u64, request: u64, bytes: &mut [u8]) {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&request.to_le_bytes());
    nonce[8..].copy_from_slice(&client.to_le_bytes()[..4]);
    ChaCha20::new(&DEMONSTRATION_KEY.into(), &nonce.into()).apply_keystream(bytes);
}

impl<const HINTS: bool> Service<HINTS> {
    fn load(bytes: usize) -> Self {
        let table_bytes = bytes / 100 * TABLE_PERCENT;
        let table = tabulate::<HINTS, _>(table_bytes / size_of::<Slot>(), 0, |_| Slot::default());
        let mut service = Self { table, objects: Vec::new() };
        // Inserting in the order of the keys would dirty a random page each time.
        for part in 0..LOAD_PASSES {
            let keys = 1..=service.key_count() as u64;
            for key in keys.filter(|&key| place(mix(key), LOAD_PASSES) == part) {
                let index = service.probe(key, true);
                service.table[index] = Slot { key, user: mix(!key) };
            }
        }
        let object_count = (bytes - table_bytes) / OBJECT_BYTES;
        service.objects = tabulate::<HINTS, _>(object_count, LEAVES_FIRST, object_of);
        service
    }

    fn key_count(&self) -> usize {
        self.table.len() / 2
    }

    /// The slot that holds `key`, or the empty one where it belongs.
    #[inline]
    fn probe(&self, key: u64, insert: bool) -> usize {
        let mut index = place(mix(key), self.table.len());
        loop {
            let slot = &self.table[index];
            if HINTS {
                hint_fault!(&slot.key, mut = insert);
            }
            if slot.key == key || slot.key == 0 {
                return index;
            }
            index = if index + 1 == self.table.len() { 0 } else { index + 1 };
        }
    }

    fn choose_object(&self, popularity: &mut Popularity) -> Result<usize, String> {
        let mut choice = 0;
        for _ in 0..LOOKUPS_PER_REQUEST {
            let key = popularity.draw() as u64 + 1;
            let user = self.table[self.probe(key, false)].user;
            if user != mix(!key) {
                return Err(format!("key {key} is lost or changed"));
            }
            choice = mix(choice ^ user);
        }
        Ok(place(choice, self.objects.len()))
    }

    /// Returns the bytes that it would have sent.
    fn client(&self, seed: u64, requests: u64) -> Result<u64, String> {
        let mut popularity = Popularity::new(self.key_count(), ZIPF_EXPONENT, seed);
        let mut encoder = snap::raw::Encoder::new();
        let mut buffer = [0; RESPONSE_BYTES];
        let mut sent = 0;
        for request in 0..requests {
            let id = self.choose_object(&mut popularity)?;
            let object = &self.objects[id];
            if HINTS {
                hint_fault!(object, ev_prio = LEAVES_FIRST);
            }
            let length =
                encoder.compress(object, &mut buffer).map_err(|error| error.to_string())?;
            let response = &mut buffer[..length];
            apply_cipher(seed, request, response);
            sent += length as u64;
            if request % CHECK_EVERY == 0 {
                apply_cipher(seed, request, response);
                check_response(id, response)?;
            }
        }
        Ok(sent)
    }
}

fn check_response(id: usize, compressed: &[u8]) -> Result<(), String> {
    let mut object = [0; OBJECT_BYTES];
    match snap::raw::Decoder::new().decompress(compressed, &mut object) {
        Ok(OBJECT_BYTES) if object == object_of(id) => Ok(()),
        _ => Err(format!("object {id} was sent changed")),
    }
}

fn run<const HINTS: bool>(options: &Options) -> Result<(), String> {
    let service = Service::<HINTS>::load(options.common.size);
    let client = |seed, requests| service.client(seed, requests);
    let sent = measure(|| options.clients.run(options.requests, client))?;
    println!("bytes_sent {sent}");
    Ok(())
}

fn main() -> ExitCode {
    let options = Options::parse();
    conclude(if options.common.no_hints { run::<false>(&options) } else { run::<true>(&options) })
}
