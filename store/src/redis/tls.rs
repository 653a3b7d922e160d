//! TLS, for `rediss://`.
//!
//! rustls does no I/O and keeps nothing global here, and sessions are not resumed. So a connection is
//! plain memory beside its socket: it takes no lock, and passes to a forked child as it is.

#![forbid(unsafe_code)]

use crate::link::Fault;
use crate::socket::{Stream, Tcp};
use crate::url::redis::TlsOptions;
use crate::{Error, ErrorKind};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{AlertDescription, CertificateError, ClientConfig, ClientConnection};
use rustls::{DigitallySignedStruct, RootCertStore, SignatureScheme};
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;

/// Where Debian, Fedora, SUSE and Alpine keep the authorities that the system trusts.
const SYSTEM_FILES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];
const MAX_FILE_BYTES: u64 = 16 << 20;
/// Two records.
const RECEIVE_BYTES: usize = 33 << 10;
const CA_FIX: &str = "add ?ssl_ca_certs=/PATH/ca.crt to the URL, with the authority that signed it";

/// Reads the files that `options` name. `host` is the name in the URL.
pub(super) fn configure(
    options: &TlsOptions,
    host: &str,
    system_file: Option<&Path>,
) -> crate::Result<Arc<ClientConfig>> {
    let usual = || SYSTEM_FILES.iter().map(Path::new).find(|path| path.exists());
    let authorities = options.authorities.as_deref().or(system_file).or_else(usual);
    let authorities = certificates(authorities.ok_or_else(|| {
        Error::new(ErrorKind::Config, "this system has no list of certificate authorities", CA_FIX)
    })?)?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities.iter().cloned());
    #[allow(deprecated, reason = "the post-quantum provider is a second cryptographic library")]
    let provider = Arc::new(crypto::ring::default_provider());
    let verifier = Verifier {
        roots,
        pinned: if options.authorities.is_some() { authorities } else { Vec::new() },
        url_name: ServerName::try_from(host.to_owned()).ok(),
        checks_name: !options.skips_name_check,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|why| Error::new(ErrorKind::Config, why.to_string(), "use redis://"))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match &options.certificate {
        None => builder.with_no_client_auth(),
        Some(certificate) => {
            let path = options.key.as_ref().unwrap_or(certificate);
            let key = PrivateKeyDer::from_pem_slice(&read(path)?);
            let key = key.map_err(|_| unusable(path, "it holds no unencrypted private key"))?;
            let config = builder.with_client_auth_cert(certificates(certificate)?, key);
            config.map_err(|why| unusable(path, why))?
        }
    };
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config))
}

fn certificates(path: &Path) -> crate::Result<Vec<CertificateDer<'static>>> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(&read(path)?).flatten().collect();
    if found.is_empty() { Err(unusable(path, "it holds no certificate")) } else { Ok(found) }
}

fn read(path: &Path) -> crate::Result<Vec<u8>> {
    match path.metadata() {
        Ok(found) if !found.is_file() || found.len() > MAX_FILE_BYTES => {
            Err(unusable(path, "it is not a regular file of at most 16 MiB"))
        }
        _ => std::fs::read(path).map_err(|why| unusable(path, why)),
    }
}

fn unusable(path: &Path, why: impl std::fmt::Display) -> Error {
    let cause = format!("cannot use {} for TLS: {why}", path.display());
    Error::new(ErrorKind::Config, cause, "name a PEM file that every process of the job can read")
}

/// The usual checks, but for two things that are common with Redis. A self-signed certificate may be
/// its own authority, and a node that is announced by address may show the name in the URL.
#[derive(Debug)]
struct Verifier {
    roots: RootCertStore,
    pinned: Vec<CertificateDer<'static>>,
    url_name: Option<ServerName<'static>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

type Verdict<T> = Result<T, rustls::Error>;

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        if !self.pinned.iter().any(|pinned| pinned == certificate) {
            let (parsed, all) = (ParsedCertificate::try_from(certificate)?, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, chain, now, all)?;
            let alias = self.url_name.as_ref().filter(|_| matches!(name, ServerName::IpAddress(_)));
            if self.checks_name && alias.is_none_or(|it| verify_server_name(&parsed, it).is_err()) {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// The TLS state of one socket. It holds back nothing that has arrived, so the socket alone says when
/// there is more.
pub(super) struct Tls {
    connection: ClientConnection,
    records: Vec<u8>,
}

impl Tls {
    pub fn new(config: &Arc<ClientConfig>, host: &str) -> Result<Self, Fault> {
        let name = ServerName::try_from(host.to_owned()).map_err(|_| {
            Fault::refused(
                format!("is at {host:?}, which no certificate can name"),
                "use DNS names",
            )
        })?;
        let connection = ClientConnection::new(config.clone(), name).map_err(explain)?;
        Ok(Self { connection, records: vec![0; RECEIVE_BYTES] })
    }

    pub fn is_sending(&self, has_more: bool) -> bool {
        self.connection.wants_write() || (has_more && !self.connection.is_handshaking())
    }

    /// Returns how many of `bytes` it has taken.
    pub fn send(&mut self, socket: &Tcp, bytes: &[u8]) -> Result<usize, Fault> {
        let mut taken = 0;
        while self.is_sending(taken < bytes.len()) {
            if !self.connection.wants_write() {
                taken += self.connection.writer().write(&bytes[taken..])?;
            }
            if self.connection.write_tls(&mut Sender(socket))? == 0 {
                break;
            }
        }
        Ok(taken)
    }

    /// Appends to the first `filled` bytes of `inbox`, and returns whether anything arrived.
    pub fn receive(
        &mut self,
        socket: &Tcp,
        inbox: &mut Vec<u8>,
        filled: &mut usize,
    ) -> Result<bool, Fault> {
        let arrived = socket.receive_slice(&mut self.records)?;
        let mut records = &self.records[..arrived];
        while !records.is_empty() && self.connection.read_tls(&mut records)? > 0 {
            let state = self.connection.process_new_packets().map_err(explain)?;
            let end = *filled + state.plaintext_bytes_to_read();
            inbox.resize(inbox.len().max(end), 0);
            self.connection.reader().read_exact(&mut inbox[*filled..end])?;
            *filled = end;
        }
        Ok(arrived > 0)
    }
}

struct Sender<'a>(&'a Tcp);

impl Write for Sender<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send_slice(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn explain(error: rustls::Error) -> Fault {
    use AlertDescription::{BadCertificate, CertificateRequired, HandshakeFailure, UnknownCA};
    use CertificateError::{ExpiredContext, NotValidForNameContext, NotValidYetContext};
    let fix = match &error {
        rustls::Error::InvalidCertificate(NotValidForNameContext { .. }) => {
            "use a name that its certificate has, or add ssl_check_hostname=false to the URL's options"
        }
        rustls::Error::InvalidCertificate(ExpiredContext { .. } | NotValidYetContext { .. }) => {
            "renew its certificate, or set this machine's clock"
        }
        rustls::Error::InvalidCertificate(_) => CA_FIX,
        rustls::Error::AlertReceived(
            CertificateRequired | BadCertificate | UnknownCA | HandshakeFailure,
        ) => {
            "add ssl_certfile=/PATH&ssl_keyfile=/PATH to the URL's options, with a certificate that it trusts"
        }
        rustls::Error::InvalidMessage(_) => "name its TLS port, or write redis://",
        _ => return Fault::Broken(format!("TLS failed: {error}")),
    };
    Fault::refused(format!("fails the TLS handshake: {error}"), fix)
}
