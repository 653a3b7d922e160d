//! Just enough of a Redis client.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

#[derive(Debug, PartialEq, Eq)]
pub enum Reply {
    /// A status, an error or a number, with its first character.
    Line(String),
    Bulk(Option<Vec<u8>>),
    Array(Vec<Reply>),
}

pub struct Client(pub BufReader<TcpStream>);

pub fn encode(into: &mut Vec<u8>, arguments: &[&[u8]]) {
    write!(into, "*{}\r\n", arguments.len()).unwrap();
    for argument in arguments {
        write!(into, "${}\r\n", argument.len()).unwrap();
        into.extend(argument.iter().chain(b"\r\n"));
    }
}

impl Client {
    pub fn connect(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.set_write_timeout(Some(Duration::from_secs(60))).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    pub fn reply(&mut self) -> Reply {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        let line = line.strip_suffix("\r\n").expect("a whole reply");
        match line.split_at(1) {
            ("$", "-1") => Reply::Bulk(None),
            ("$", length) => {
                let mut value = vec![0; length.parse().unwrap()];
                self.0.read_exact(&mut value).unwrap();
                self.0.read_exact(&mut [0; 2]).unwrap();
                Reply::Bulk(Some(value))
            }
            ("*", count) => {
                Reply::Array((0..count.parse().unwrap()).map(|_| self.reply()).collect())
            }
            _ => Reply::Line(line.to_owned()),
        }
    }

    /// Sends words separated by spaces, and returns the reply as text.
    pub fn call(&mut self, words: &str) -> String {
        let mut request = Vec::new();
        encode(&mut request, &Vec::from_iter(words.split(' ').map(str::as_bytes)));
        self.send(&request);
        match self.reply() {
            Reply::Line(line) => line,
            Reply::Bulk(Some(value)) => String::from_utf8(value).unwrap(),
            other => format!("{other:?}"),
        }
    }
}
