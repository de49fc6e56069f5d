//! HTTP/2 frame by frame, for what no well-behaved client would send.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use kcs_client::Config;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RESET: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;

/// TLS under the service's CA, as the config's caller or as a stranger.
pub(crate) fn tls(service_ca: &Path, caller: Option<&Config>) -> Arc<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(service_ca).unwrap()).unwrap();
    let provider = rustls::crypto::aws_lc_rs::default_provider().into();
    let tls = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let tls = tls.unwrap().with_root_certificates(roots);
    let mut tls = match caller {
        None => tls.with_no_client_auth(),
        Some(config) => {
            let chain = vec![CertificateDer::from_pem_file(&config.certificate).unwrap()];
            let key = PrivateKeyDer::from_pem_file(&config.private_key).unwrap();
            tls.with_client_auth_cert(chain, key).unwrap()
        }
    };
    tls.alpn_protocols = vec![b"h2".to_vec()];
    tls.into()
}

/// What comes before a gRPC message of this length.
pub(crate) fn prefix(length: usize) -> Vec<u8> {
    [&[0][..], &(length as u32).to_be_bytes()].concat()
}

pub(crate) fn framed(message: &[u8]) -> Vec<u8> {
    [&prefix(message.len()), message].concat()
}

/// One connection. It ignores the service's flow control, so keep under 128 KiB in flight.
pub(crate) struct Wire {
    tls: StreamOwned<ClientConnection, TcpStream>,
    unsent: Vec<u8>,
    next_call: u32,
    /// Calls whose answer has begun and not ended.
    answering: Vec<u32>,
}

impl Wire {
    /// The service may send `window` bytes of each answer.
    pub(crate) fn connect(address: &str, tls: &Arc<ClientConfig>, window: u32) -> io::Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        // So that a fault fails a test instead of hanging it.
        socket.set_read_timeout(Some(Duration::from_secs(60)))?;
        let tls = ClientConnection::new(tls.clone(), "kcs.internal".try_into().unwrap()).unwrap();
        let (tls, unsent) = (StreamOwned::new(tls, socket), b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
        let mut wire = Self { tls, unsent: unsent.into(), next_call: 1, answering: Vec::new() };
        wire.queue(SETTINGS, 0, 0, &[&[0, 4][..], &window.to_be_bytes()].concat());
        wire.queue(WINDOW_UPDATE, 0, 0, &(1_u32 << 30).to_be_bytes());
        wire.ping().map(|()| wire)
    }

    /// Queues a call with these first bytes, which are also its last if it `ends`.
    pub(crate) fn call(&mut self, path: &str, body: &[u8], ends: bool) -> u32 {
        let id = self.next_call;
        self.next_call += 2;
        // In HPACK: POST, https, and then literal values for `:path` and `content-type`.
        let start = [0x83, 0x87, 0x04, path.len() as u8];
        let headers = [&start, path.as_bytes(), b"\x0f\x10\x10application/grpc"].concat();
        self.queue(HEADERS, END_HEADERS, id, &headers);
        self.queue(DATA, if ends { END_STREAM } else { 0 }, id, body);
        id
    }

    pub(crate) fn reset(&mut self, call: u32) {
        const CANCEL: u32 = 8;
        self.queue(RESET, 0, call, &CANCEL.to_be_bytes());
    }

    pub(crate) fn send(&mut self) -> io::Result<()> {
        self.tls.write_all(&std::mem::take(&mut self.unsent))?;
        self.tls.flush()
    }

    /// Waits until another call is taken up, or is refused.
    pub(crate) fn next_is_accepted(&mut self) -> io::Result<bool> {
        loop {
            let (HEADERS, flags, id) = self.receive()? else { continue };
            if flags & END_STREAM == 0 {
                self.answering.push(id);
                return Ok(true);
            }
            match self.answering.iter().position(|&it| it == id) {
                Some(place) => drop(self.answering.swap_remove(place)),
                None => return Ok(false),
            }
        }
    }

    /// Waits until the service has read everything so far, and skips what it sends meanwhile.
    pub(crate) fn ping(&mut self) -> io::Result<()> {
        self.queue(PING, 0, 0, &[0; 8]);
        while self.receive()? != (PING, ACK, 0) {}
        Ok(())
    }

    /// The kind, the flags and the call of the next frame.
    fn receive(&mut self) -> io::Result<(u8, u8, u32)> {
        self.send()?;
        let mut head = [0; 9];
        self.tls.read_exact(&mut head)?;
        let [a, b, c, kind, flags, id @ ..] = head;
        let mut payload = vec![0; u32::from_be_bytes([0, a, b, c]) as usize];
        self.tls.read_exact(&mut payload)?;
        match (kind, flags) {
            (SETTINGS, 0) => self.queue(SETTINGS, ACK, 0, &[]),
            (PING, 0) => self.queue(PING, ACK, 0, &payload),
            _ => {}
        }
        Ok((kind, flags, u32::from_be_bytes(id)))
    }

    fn queue(&mut self, kind: u8, flags: u8, call: u32, payload: &[u8]) {
        let [_, a, b, c] = (payload.len() as u32).to_be_bytes();
        self.unsent.extend([&[a, b, c, kind, flags][..], &call.to_be_bytes(), payload].concat());
    }
}
