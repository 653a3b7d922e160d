//! The shared secret, and the proofs that a handshake exchanges in its place.

#![forbid(unsafe_code)]

use crate::wire::{Attach, Hello, Welcome};
use crate::{Error, ErrorKind, Result};
use ring::hmac;
use std::io::Read;
use std::path::Path;
use zerocopy::IntoBytes;

const MIN_KEY_BYTES: usize = 32;
const MAX_KEY_BYTES: u32 = 1 << 20;

/// An HMAC-SHA256 of a handshake.
pub type Proof = [u8; 32];

/// The contents of a key file.
#[derive(Clone, Debug)]
pub struct Key(hmac::Key);

/// What both sides have said by the time that the client proves itself.
pub struct Transcript {
    /// The client's greeting.
    pub client: Hello,
    /// The server's greeting.
    pub server: Hello,
    /// The client's request.
    pub attach: Attach,
}

impl Key {
    /// Reads a key file, less what editors add to text.
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.display();
        let fix = format!("make one with `(umask 077; head -c 32 /dev/urandom | base64 > {name})`");
        let refuse = |why: String, fix: &str| {
            Error::new(ErrorKind::Config, format!("the key file {name} {why}"), fix)
        };
        // Opening a named pipe waits for a writer. The pipe of `<(...)` has no name to resolve to.
        let found = path.canonicalize().and_then(std::fs::metadata);
        if found.is_ok_and(|found| std::os::unix::fs::FileTypeExt::is_fifo(&found.file_type())) {
            return Err(refuse("is a FIFO, not a regular file".into(), "put the key in a file"));
        }
        let mut bytes = Vec::new();
        let limit = u64::from(MAX_KEY_BYTES) + 1;
        let read = std::fs::File::open(path).and_then(|f| f.take(limit).read_to_end(&mut bytes));
        if let Err(error) = read {
            let absent = error.kind() == std::io::ErrorKind::NotFound;
            let fix = if absent { &fix } else { "name a file that this user can read" };
            return Err(refuse(format!("cannot be read: {error}"), fix));
        }
        if bytes.len() > MAX_KEY_BYTES as usize {
            return Err(refuse("is longer than 1 MiB".into(), "name the file that holds the key"));
        }
        let bytes = as_plain_text(&bytes).filter(|it| it.len() >= MIN_KEY_BYTES).unwrap_or(bytes);
        let secret = without_line_ending(&bytes);
        if secret.len() < MIN_KEY_BYTES {
            let why = format!("holds {} bytes, and needs at least {MIN_KEY_BYTES}", secret.len());
            return Err(refuse(why, &fix));
        }
        Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, secret)))
    }

    /// The client's proof, or with a `welcome` the server's.
    pub fn prove(&self, transcript: &Transcript, welcome: Option<&Welcome>) -> Proof {
        let mut proof = Proof::default();
        proof.copy_from_slice(hmac::sign(&self.0, &transcript.message(welcome)).as_ref());
        proof
    }

    /// Checks a proof in constant time.
    pub fn accepts(&self, said: &Transcript, welcome: Option<&Welcome>, proof: &Proof) -> bool {
        hmac::verify(&self.0, &said.message(welcome), proof).is_ok()
    }
}

/// ASCII text as it was before it was pasted or saved elsewhere: a byte for each character, no
/// byte-order mark, no space at the end of a line, and one newline between lines.
fn as_plain_text(bytes: &[u8]) -> Option<Vec<u8>> {
    let narrow = |units: &[u8], widen: fn([u8; 2]) -> u16| -> Option<Vec<u8>> {
        let (pairs, []) = units.as_chunks() else { return None };
        pairs.iter().map(|&pair| u8::try_from(widen(pair)).ok()).collect()
    };
    let text = match bytes {
        [0xff, 0xfe, units @ ..] => narrow(units, u16::from_le_bytes)?,
        [0xfe, 0xff, units @ ..] => narrow(units, u16::from_be_bytes)?,
        [0xef, 0xbb, 0xbf, text @ ..] | text => text.to_vec(),
    };
    let text = String::from_utf8(text).ok().filter(|text| text.is_ascii())?;
    let lines = text.split(['\r', '\n']).map(str::trim_end).filter(|line| !line.is_empty());
    Some(lines.collect::<Vec<_>>().join("\n").into_bytes())
}

/// One random key of 32 bytes in 256 ends in a newline, which then is part of it.
fn without_line_ending(bytes: &[u8]) -> &[u8] {
    let mut secret = bytes;
    while let [rest @ .., b'\n' | b'\r'] = secret
        && (rest.len() >= MIN_KEY_BYTES || rest.is_ascii())
    {
        secret = rest;
    }
    secret
}

impl Transcript {
    fn message(&self, welcome: Option<&Welcome>) -> Vec<u8> {
        let (role, last) = welcome.map_or((b"client", &[][..]), |it| (b"server", it.as_bytes()));
        [role, self.client.as_bytes(), self.server.as_bytes(), self.attach.as_bytes(), last]
            .concat()
    }
}

#[cfg(test)]
mod tests {
    use super::{as_plain_text, without_line_ending};

    #[test]
    fn line_endings_are_not_part_of_a_key() {
        for ending in ["", "\n", "\r\n", "\n\n"] {
            let file = format!("{}{ending}", "k".repeat(32));
            assert_eq!(without_line_ending(file.as_bytes()), [b'k'; 32]);
        }
        assert_eq!(without_line_ending(format!("{}\n", "k".repeat(31)).as_bytes()).len(), 31);
    }

    #[test]
    fn a_key_that_went_through_an_editor_is_the_same_key() {
        let saved = "\u{feff}a b \r\n \r\ncd\r\n";
        let wide = |order: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(order).collect();
        for file in [saved.as_bytes().to_vec(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
            assert_eq!(as_plain_text(&file).unwrap(), b"a b\ncd");
        }
        for binary in [&b"\xff\xfeab"[..], b"\xef\xbb\xbf\x80", b"\x80\r\n\x80"] {
            assert_eq!(as_plain_text(binary), None);
        }
    }

    #[test]
    fn a_binary_key_of_the_least_length_keeps_its_last_byte() {
        let key = [&[0xfe; 31][..], b"\n"].concat();
        assert_eq!(without_line_ending(&key), key);
        assert_eq!(without_line_ending(&[&key[..], b"\n"].concat()), key);
    }
}
