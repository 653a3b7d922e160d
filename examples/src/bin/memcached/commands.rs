//! The commands of memcached's text protocol, without its meta commands.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::io::{self, Write};
use std::str::FromStr;

use crate::cache::{Cache, now};
use crate::connection::Connection;

const MAX_KEY_BYTES: usize = 250;
const MAX_VALUE_BYTES: usize = 1 << 20;
/// A longer time to live is a Unix time.
const MAX_RELATIVE_SECONDS: i64 = 30 * 24 * 60 * 60;
/// Clients choose their commands by the version, and this is the last without meta commands.
const VERSION: &str = "1.5.22";

/// The most items that one connection fetches at once.
const KEYS_AT_ONCE: usize = 16;

const UNKNOWN: &str = "ERROR";
const MALFORMED: &str = "CLIENT_ERROR bad command line format";
const TOO_LARGE: &str = "SERVER_ERROR object too large for cache";

/// Why a command stopped short.
enum Stop {
    Reply(&'static str),
    Close,
}

impl From<io::Error> for Stop {
    fn from(_: io::Error) -> Self {
        Self::Close
    }
}

/// The last line of a reply.
type Outcome = Result<Cow<'static, str>, Stop>;

fn number<T: FromStr>(word: &[u8]) -> Result<T, Stop> {
    str::from_utf8(word).ok().and_then(|text| text.parse().ok()).ok_or(Stop::Reply(MALFORMED))
}

fn words_of(line: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    line.split(|&byte| byte == b' ').filter(|word| !word.is_empty())
}

fn checked(key: &[u8]) -> Result<&[u8], Stop> {
    if key.len() <= MAX_KEY_BYTES { Ok(key) } else { Err(Stop::Reply(MALFORMED)) }
}

fn expiry(word: &[u8]) -> Result<u32, Stop> {
    let time = match number(word)? {
        ..=-1 => 1,
        seconds @ 1..=MAX_RELATIVE_SECONDS => seconds + i64::from(now()),
        time => time,
    };
    Ok(time.try_into().unwrap_or(u32::MAX))
}

/// Runs a client's commands until it leaves.
pub fn serve(connection: &mut Connection, cache: &Cache) {
    let (mut line, mut session) = (
        Vec::new(),
        Session {
            connection,
            cache,
            value: Vec::new(),
            unwanted_bytes: 0,
            fetched: VecDeque::new(),
        },
    );
    while session.connection.read_line(&mut line).is_ok() {
        let mut words = words_of(&line);
        let (outcome, is_quiet) = match words.next().unwrap_or_default() {
            name @ (b"get" | b"gets" | b"gat" | b"gats") => (session.get(name, words), false),
            name => {
                let mut words: Vec<_> = words.take(8).collect();
                let is_quiet = !matches!(name, b"version" | b"stats" | b"quit")
                    && words.pop_if(|last| *last == b"noreply").is_some();
                (session.run(name, &words), is_quiet)
            }
        };
        let reply = match outcome {
            Ok(reply) => reply,
            Err(Stop::Reply(reply)) => reply.into(),
            Err(Stop::Close) => break,
        };
        if !is_quiet {
            session.connection.replies().extend_from_slice(reply.as_bytes());
            session.connection.replies().extend_from_slice(b"\r\n");
        }
        if session.unwanted_bytes > 0
            && session.connection.skip(std::mem::take(&mut session.unwanted_bytes)).is_err()
        {
            break;
        }
    }
    // The client may have gone.
    let _ = session.connection.send();
}

struct Session<'a> {
    connection: &'a mut Connection,
    cache: &'a Cache,
    /// Kept for its capacity.
    value: Vec<u8>,
    /// Of a value that is refused before it has been received.
    unwanted_bytes: u64,
    /// The hashes of the next keys that `get` will come to, whose items have been fetched.
    fetched: VecDeque<u64>,
}

impl Session<'_> {
    fn run(&mut self, name: &[u8], words: &[&[u8]]) -> Outcome {
        let reply = match (name, words) {
            (b"set" | b"add" | b"replace" | b"append" | b"prepend", &[key, flags, time, bytes]) => {
                self.store(name, [key, flags, time, bytes], b"0")?
            }
            (b"cas", &[key, flags, time, bytes, version]) => {
                self.store(name, [key, flags, time, bytes], version)?
            }
            (b"delete", &[key] | &[key, b"0"]) => {
                let mut entry = self.cache.entry(checked(key)?, None);
                let reply = if entry.get().is_some() { "DELETED" } else { "NOT_FOUND" };
                entry.remove();
                reply
            }
            (b"delete", [_, _]) => MALFORMED,
            (b"touch", &[key, time]) => {
                let (expires, mut entry) = (expiry(time)?, self.cache.entry(checked(key)?, None));
                entry.get().ok_or(Stop::Reply("NOT_FOUND"))?;
                entry.set_expiry(expires);
                "TOUCHED"
            }
            (b"incr" | b"decr", &[key, step]) => return self.count(key, step, name == b"incr"),
            (b"flush_all", [] | [_]) => {
                self.cache.flush_at(words.first().map_or(Ok(0), |time| expiry(time))?);
                "OK"
            }
            (b"verbosity", [_]) => "OK",
            (b"version", []) => return Ok(format!("VERSION {VERSION}").into()),
            (b"stats", []) => return Ok(self.statistics().into()),
            (b"quit", []) => return Err(Stop::Close),
            _ => UNKNOWN,
        };
        Ok(reply.into())
    }

    fn get<'a>(
        &mut self,
        name: &[u8],
        mut words: impl Iterator<Item = &'a [u8]> + Clone,
    ) -> Outcome {
        let touch = name.starts_with(b"gat").then(|| expiry(words.next().unwrap_or_default()));
        let touch = touch.transpose()?;
        let longest = words.clone().max_by_key(|key| key.len()).ok_or(Stop::Reply(UNKNOWN))?;
        checked(longest).inspect_err(|_| self.fetched.clear())?;
        while let (rest, Some(key)) = (words.clone(), words.next()) {
            if self.fetched.is_empty() {
                let pipelined =
                    self.connection.lines_in_hand().map_while(|it| it.strip_prefix(b"get "));
                let keys = rest.map(|key| -> &[u8] { key }).chain(pipelined.flat_map(words_of));
                self.cache.fetch(keys.take(KEYS_AT_ONCE), &mut self.fetched);
            }
            let hash = self.fetched.pop_front().expect("the key was fetched");
            let (mut entry, replies) = (self.cache.fetched(key, hash), self.connection.replies());
            let Some(item) = entry.get() else { continue };
            replies.extend_from_slice(b"VALUE ");
            replies.extend_from_slice(key);
            write!(replies, " {} {}", item.header.flags, item.value.len())?;
            if name.ends_with(b"s") {
                write!(replies, " {}", item.header.version)?;
            }
            [b"\r\n", item.value, b"\r\n"].iter().for_each(|part| replies.extend_from_slice(part));
            touch.into_iter().for_each(|expires| entry.set_expiry(expires));
            // Sending may switch green threads.
            drop(entry);
            self.connection.send_if_many()?;
        }
        Ok("END".into())
    }

    fn store(
        &mut self,
        name: &[u8],
        [key, flags, time, bytes]: [&[u8]; 4],
        version: &[u8],
    ) -> Result<&'static str, Stop> {
        let bytes: u32 = number(bytes)?;
        if bytes as usize > MAX_VALUE_BYTES {
            if name == b"set" {
                // The client must not be served the value that it meant to replace.
                self.cache.entry(key, None).remove();
            }
            self.unwanted_bytes = u64::from(bytes) + 2;
            return Ok(TOO_LARGE);
        }
        // The value is read first, so that a bad line never lets it pass for commands.
        self.value.resize(bytes as usize + 2, 0);
        self.connection.read_exact(&mut self.value)?;
        let (flags, expires, version) = (number(flags)?, expiry(time)?, number::<u64>(version)?);
        let value = self.value.strip_suffix(b"\r\n");
        let value = value.ok_or(Stop::Reply("CLIENT_ERROR bad data chunk"))?;
        let mut entry = self.cache.entry(checked(key)?, Some(value.len()));
        match (name, (name != b"set").then(|| entry.get()).flatten()) {
            (b"add", Some(_)) | (b"replace" | b"append" | b"prepend", None) => {
                return Ok("NOT_STORED");
            }
            (b"cas", None) => return Ok("NOT_FOUND"),
            (b"cas", Some(old)) if old.header.version != version => return Ok("EXISTS"),
            (b"append" | b"prepend", Some(old)) => {
                let parts = if name == b"append" { [old.value, value] } else { [value, old.value] };
                let (header, joined) = (old.header, parts.concat());
                if joined.len() > MAX_VALUE_BYTES {
                    return Ok(TOO_LARGE);
                }
                entry.put(header.flags, header.expires, &joined);
            }
            _ => entry.put(flags, expires, value),
        }
        Ok("STORED")
    }

    fn count(&mut self, key: &[u8], step: &[u8], upwards: bool) -> Outcome {
        let parse = |word, complaint| number::<u64>(word).map_err(|_| Stop::Reply(complaint));
        let step = parse(step, "CLIENT_ERROR invalid numeric delta argument")?;
        let mut entry = self.cache.entry(checked(key)?, Some(u64::MAX.ilog10() as usize + 1));
        let item = entry.get().ok_or(Stop::Reply("NOT_FOUND"))?;
        let old = number::<u64>(item.value.trim_ascii()).map_err(|_| {
            Stop::Reply("CLIENT_ERROR cannot increment or decrement non-numeric value")
        })?;
        let new = if upwards { old.wrapping_add(step) } else { old.saturating_sub(step) };
        let (header, text) = (item.header, new.to_string());
        entry.put(header.flags, header.expires, text.as_bytes());
        Ok(text.into())
    }

    fn statistics(&self) -> String {
        let figures = [
            ("pid", std::process::id().to_string()),
            ("uptime", now().saturating_sub(self.cache.started).to_string()),
            ("time", now().to_string()),
            ("version", VERSION.into()),
            ("curr_items", self.cache.count().to_string()),
            ("limit_maxbytes", self.cache.memory_bytes.to_string()),
        ];
        figures.map(|(name, value)| format!("STAT {name} {value}\r\n")).concat() + "END"
    }
}
