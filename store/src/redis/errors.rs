//! What Redis's error replies mean, and what to do about each.

#![forbid(unsafe_code)]

use crate::link::Fault;
use crate::{Error, ErrorKind};

pub(super) const ACL_FIX: &str = "give the user the ACL that docs/redis.md lists";

/// Those that pass, perhaps once another node is asked.
const PASSING: [&str; 11] = [
    "MOVED",
    "ASK",
    "TRYAGAIN",
    "CLUSTERDOWN",
    "LOADING",
    "BUSY",
    "MASTERDOWN",
    "NOREPLICAS",
    "READONLY",
    "REPLICA",
    "UNBLOCKED",
];

/// Words of a reply, and the fix. The first that fits counts.
const FIXES: [(&str, &str); 10] = [
    ("NOAUTH", "write redis://:PASSWORD@HOST:PORT, with USER before the colon if any"),
    ("WRONGPASS", "write redis://:PASSWORD@HOST:PORT, with USER before the colon if any"),
    ("DENIED", "give Redis a password, and write redis://:PASSWORD@HOST:PORT"),
    ("DB index", "name a database that it has, or leave the /NUMBER out to use the first"),
    ("SELECT is not allowed", "leave the /NUMBER out: a Cluster has one database"),
    ("max number of clients", "raise its maxclients"),
    ("OOM", "raise its maxmemory, or remove some keys"),
    ("NOPERM", ACL_FIX),
    ("ACL", ACL_FIX),
    ("user executing the script", ACL_FIX),
];

/// Whether a reply has this code, which Redis 6 puts amid the error of a script.
pub(super) fn has_code(reply: &[u8], code: &str) -> bool {
    let mut words = reply.split(|byte| b" -".contains(byte));
    words.any(|word| word == code.as_bytes())
}

pub(super) fn mentions(reply: &[u8], words: &str) -> bool {
    reply.windows(words.len()).any(|found| found == words.as_bytes())
}

pub(super) fn malformed() -> Fault {
    Fault::refused("does not answer as Redis does", "name a Redis or Valkey server")
}

/// What an error reply means for a link.
pub(super) fn fault(reply: &[u8]) -> Fault {
    let text = String::from_utf8_lossy(reply);
    // A script meets keys that are not local while its slot is being moved.
    if PASSING.iter().any(|code| has_code(reply, code)) || text.contains("non local key") {
        return Fault::Broken(text.into());
    }
    if has_code(reply, "MISCONF") {
        return Fault::Refused(cannot_save());
    }
    // The rest of this reply repeats the arguments.
    if let Some(rest) = text.strip_prefix("ERR unknown command ") {
        return unknown_command(rest.split(['\'', '`']).nth(1).unwrap_or_default());
    }
    let known = FIXES.iter().find(|(words, _)| text.contains(words)).map(|&(_, fix)| fix);
    let fix = known.unwrap_or("use Redis 6 or later, with the ACL that docs/redis.md lists");
    Fault::refused(format!("says: {text}"), fix)
}

fn unknown_command(name: &str) -> Fault {
    match name {
        "SENTINEL" => Fault::refused("is not a Sentinel", "write redis://HOST:PORT for a server"),
        _ => Fault::refused(
            format!("has no {name} command, so it is a Sentinel or that command is turned off"),
            "for a Sentinel, write redis+sentinel://HOST:PORT/NAME, with its name for the primary",
        ),
    }
}

/// The cause continues a sentence that starts with the server's name.
pub(super) fn cannot_save() -> Error {
    Error::new(
        ErrorKind::Protocol,
        "refuses writes, because it cannot save to its disk (MISCONF)",
        "free space on Redis's disk, or see its log for another cause; if snapshots do not matter, \
         set stop-writes-on-bgsave-error no",
    )
}
