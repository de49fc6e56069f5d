//! A web server that starts as a copy of the host's documents, and then serves what a test likes.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::support::published;
use crate::support::dev::Dev;

const DOCUMENTS: [&str; 4] = ["pwma-configuration", "jwks.json", "jwks.jwt", "status-list.jwt"];

pub(super) struct Mirror {
    pub(super) base: String,
    shared: Arc<Mutex<Shared>>,
}

#[derive(Default)]
struct Shared {
    /// By the last step of the path.
    documents: HashMap<String, String>,
    requests: usize,
}

impl Mirror {
    pub(super) fn of(dev: &Dev) -> Self {
        Self::start(dev, None)
    }

    /// Writes its certificate to the file `mirror.pem`.
    pub(super) fn with_tls(dev: &Dev) -> Self {
        let own = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        dev.write("mirror.pem", own.cert.pem());
        let key = PrivatePkcs8KeyDer::from(own.signing_key.serialize_der());
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let config =
            ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let config = config
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![own.cert.into()], key.into());
        Self::start(dev, Some(Arc::new(config.unwrap())))
    }

    /// Copies the host's documents as they are now.
    pub(super) fn refresh(&self, dev: &Dev) {
        for name in DOCUMENTS {
            self.serve(name, published(dev, name).replace(&dev.http, &self.base));
        }
    }

    pub(super) fn serve(&self, name: &str, body: String) {
        self.shared.lock().unwrap().documents.insert(name.to_owned(), body);
    }

    pub(super) fn withhold(&self, name: &str) {
        self.shared.lock().unwrap().documents.remove(name);
    }

    pub(super) fn requests(&self) -> usize {
        self.shared.lock().unwrap().requests
    }

    fn start(dev: &Dev, tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let base = format!("{scheme}://{}", listener.local_addr().unwrap());
        let mirror = Self { base, shared: Arc::default() };
        mirror.refresh(dev);
        let shared = mirror.shared.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                match tls.clone().map(|config| ServerConnection::new(config).unwrap()) {
                    Some(connection) => answer(StreamOwned::new(connection, stream), &shared),
                    None => answer(stream, &shared),
                };
            }
        });
        mirror
    }
}

fn answer(mut stream: impl Read + Write, shared: &Mutex<Shared>) -> Option<()> {
    let lines = BufReader::new(&mut stream).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let name = head.first()?.split(' ').nth(1)?.rsplit('/').next()?;
    let mut shared = shared.lock().unwrap();
    shared.requests += 1;
    let (status, body) =
        shared.documents.get(name).map_or(("404 Not Found", ""), |body| ("200 OK", body));
    let head =
        format!("HTTP/1.1 {status}\r\nCache-Control: max-age=30\r\nContent-Length: {}", body.len());
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).and_then(|()| stream.flush()).ok()
}
