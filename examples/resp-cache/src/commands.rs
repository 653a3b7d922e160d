//! The Redis commands, and their replies.

use crate::request::{self, Problem};
use crate::{Cache, Step};
use farmem_sidecar::{ErrorKind, Result};
use std::fmt::Display;
use std::io::Write;

const MAX_REPLY_BYTES: usize = 1 << 30;
const OK: &[u8] = b"+OK\r\n";
const NAMES: &str = "GET SET DEL MGET MSET EXISTS PING ECHO DBSIZE INFO CONFIG COMMAND SELECT QUIT";

/// Runs the first request of `input`. This is the [`crate::Protocol`] of `resp-cache`.
pub fn execute(input: &[u8], cache: &mut Cache, output: &mut Vec<u8>) -> Step {
    let (arguments, used) = match request::parse(input) {
        Ok(request) => request,
        Err(Problem::Incomplete) => return Step::Incomplete,
        Err(Problem::Invalid(why)) => {
            error(output, format_args!("ERR Protocol error: {why}"));
            return Step::Close;
        }
    };
    let Some((&name, arguments)) = arguments.split_first() else { return Step::Done(used) };
    let mut upper = [0; 16];
    let upper = &mut upper[..name.len().min(16)];
    upper.iter_mut().zip(name).for_each(|(to, from)| *to = from.to_ascii_uppercase());
    if upper == b"QUIT" {
        output.extend_from_slice(OK);
        return Step::Close;
    }
    let start = output.len();
    if let Err(failure) = run(upper, arguments, cache, output) {
        output.truncate(start);
        let class = if failure.kind == ErrorKind::Full { "OOM" } else { "ERR" };
        error(output, format_args!("{class} {}; fix: {}", failure.cause, failure.fix));
    }
    Step::Done(used)
}

fn run(name: &[u8], arguments: &[&[u8]], cache: &mut Cache, output: &mut Vec<u8>) -> Result<()> {
    match (name, arguments) {
        (b"GET", [key]) => bulk(output, cache.get(key)?),
        (b"MGET", keys @ [_, ..]) => get_many(keys, cache, output)?,
        (b"SET", [key, value]) => {
            cache.set(key, value)?;
            output.extend_from_slice(OK);
        }
        (b"MSET", [_, _, ..]) if arguments.len().is_multiple_of(2) => {
            cache.set_all(arguments.as_chunks().0)?;
            output.extend_from_slice(OK);
        }
        (b"SET", [_, _, _, ..]) => error(output, "ERR syntax error: SET takes no options here"),
        (b"DEL", keys @ [_, ..]) => {
            header(output, b':', keys.iter().filter(|key| cache.delete(key)).count());
        }
        (b"EXISTS", keys @ [_, ..]) => {
            header(output, b':', keys.iter().filter(|key| cache.contains(key)).count());
        }
        (b"PING", []) => output.extend_from_slice(b"+PONG\r\n"),
        (b"PING" | b"ECHO", [message]) => bulk(output, Some(message)),
        (b"DBSIZE", []) => header(output, b':', cache.keys()),
        (b"INFO", _) => {
            let lines = cache
                .statistics()
                .into_iter()
                .chain([("batched_misses", cache.batched_misses())])
                .map(|(name, value)| format!("{name}:{value}\r\n"));
            bulk(output, Some(format!("# Cache\r\n{}", lines.collect::<String>()).as_bytes()));
        }
        // What redis-benchmark and redis-cli ask before they begin.
        (b"CONFIG", [get, setting]) if get.eq_ignore_ascii_case(b"GET") => {
            let known: [[&[u8]; 2]; 2] = [[b"save", b""], [b"appendonly", b"no"]];
            let pair = known.iter().find(|pair| pair[0] == *setting).map_or(&[][..], |pair| pair);
            header(output, b'*', pair.len());
            pair.iter().for_each(|text| bulk(output, Some(text)));
        }
        (b"COMMAND", _) => header(output, b'*', 0),
        (b"SELECT", [b"0"]) => output.extend_from_slice(OK),
        (b"SELECT", [_]) => error(output, "ERR DB index is out of range: there is only 0"),
        (b"CONFIG", [_, _, ..]) => error(output, "ERR there is only CONFIG GET, of one setting"),
        _ if NAMES.split(' ').any(|known| known.as_bytes() == name) => {
            let name = name.escape_ascii().to_string().to_lowercase();
            error(output, format_args!("ERR wrong number of arguments for '{name}' command"));
        }
        _ => {
            let name = name.escape_ascii();
            error(output, format_args!("ERR unknown command '{name}'; there are {NAMES}"));
        }
    }
    Ok(())
}

fn get_many(keys: &[&[u8]], cache: &mut Cache, output: &mut Vec<u8>) -> Result<()> {
    let start = output.len();
    header(output, b'*', keys.len());
    for key in keys {
        bulk(output, cache.get(key)?);
        if output.len() - start > MAX_REPLY_BYTES {
            output.truncate(start);
            error(output, "ERR a reply may have at most 1 GiB; ask for fewer keys at once");
            break;
        }
    }
    Ok(())
}

fn header(output: &mut Vec<u8>, kind: u8, number: usize) {
    output.push(kind);
    write!(output, "{number}\r\n").expect("a vector takes everything");
}

fn bulk(output: &mut Vec<u8>, value: Option<&[u8]>) {
    let Some(value) = value else { return output.extend_from_slice(b"$-1\r\n") };
    header(output, b'$', value.len());
    output.extend_from_slice(value);
    output.extend_from_slice(b"\r\n");
}

fn error(output: &mut Vec<u8>, message: impl Display) {
    let line = message.to_string().replace(['\r', '\n'], " ");
    output.extend_from_slice(format!("-{line}\r\n").as_bytes());
}
