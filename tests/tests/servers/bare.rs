//! A client that speaks the protocol by hand.

use farmem_store::key::{Key, Transcript};
use farmem_store::wire::{Attach, Hello, Request, Response, verb};
use farmem_tests::Memserver;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;
use zerocopy::{FromBytes, FromZeros, IntoBytes};

pub struct Bare(pub TcpStream);

pub fn request(verb: u8, handle: u64, pages: u16) -> Request {
    Request { verb, handle: handle.into(), pages: pages.into(), ..Request::new_zeroed() }
}

impl Bare {
    pub fn dial(server: &Memserver) -> Self {
        Self::dial_at(server.address())
    }

    fn dial_at(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        Self(stream)
    }

    pub fn exchange<const BYTES: usize>(&mut self, bytes: &[u8]) -> [u8; BYTES] {
        let mut answer = [0; BYTES];
        self.0.write_all(bytes).unwrap();
        self.0.read_exact(&mut answer).unwrap();
        answer
    }

    /// Returns the status of the welcome too.
    pub fn attach(server: &Memserver, entry: u8, token: u8) -> (Self, u8) {
        let attach = Attach { entry, token: [token; 16], ..Attach::new_zeroed() };
        Self::attach_at(server.address(), attach, None)
    }

    pub fn attach_at(address: &str, attach: Attach, key: Option<&Key>) -> (Self, u8) {
        let (mut bare, client) = (Self::dial_at(address), Hello::new(key.is_some(), 0, [0; 16]));
        let server = Hello::read_from_bytes(&bare.exchange::<40>(client.as_bytes())).unwrap();
        let proof = key.map(|key| key.prove(&Transcript { client, server, attach }, None));
        let welcome: [u8; 40] =
            bare.exchange(&[attach.as_bytes(), &proof.unwrap_or_default()].concat());
        (bare, welcome[0])
    }

    pub fn ask(&mut self, verb: u8, handle: u64) -> (u8, Vec<u8>) {
        let request = request(verb, handle, (verb == verb::READ).into());
        self.0.write_all(request.as_bytes()).unwrap();
        self.hear(&request)
    }

    /// The status and the pages of the next response, which is to `request`.
    pub fn hear(&mut self, request: &Request) -> (u8, Vec<u8>) {
        let response = Response::read_from_bytes(&self.exchange::<8>(&[])).unwrap();
        let mut pages = vec![0; request.answer_bytes()];
        self.0.read_exact(&mut pages).unwrap();
        (response.status, pages)
    }

    pub fn is_hung_up_on(&mut self) -> bool {
        let end = self.0.read_to_end(&mut Vec::new());
        end.is_ok() || end.is_err_and(|it| it.kind() == std::io::ErrorKind::ConnectionReset)
    }
}
