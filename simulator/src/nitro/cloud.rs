//! Runs KMS and the metadata service on loopback.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rcgen::{KeyPair, SanType};
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::{Account, KMS_ROOT, certificate, imds, kms};
use crate::{Error, SimulatedClock, random};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// An account's KMS, over TLS, and an instance's metadata service. Dropping it stops both.
pub struct Cloud {
    kms_address: SocketAddr,
    imds_address: SocketAddr,
    state: Arc<State>,
    _servers: JoinSet<io::Result<()>>,
}

impl Cloud {
    /// Listens on two free ports of loopback. KMS judges requests by `clock`.
    pub async fn start(account: Account, clock: SimulatedClock) -> io::Result<Self> {
        let tls = acceptor(&account).map_err(io::Error::other)?;
        let state = Arc::new(State::new(account, clock).map_err(io::Error::other)?);
        let kms = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let imds = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let (kms_address, imds_address) = (kms.local_addr()?, imds.local_addr()?);

        let mut servers = JoinSet::new();
        servers.spawn(axum::serve(TlsListener(kms, tls), kms::routes(state.clone())).into_future());
        servers.spawn(axum::serve(imds, imds::routes(state.clone())).into_future());
        Ok(Self { kms_address, imds_address, state, _servers: servers })
    }

    /// Where KMS listens.
    pub fn kms_address(&self) -> SocketAddr {
        self.kms_address
    }

    /// The base URL of the metadata service.
    pub fn imds_url(&self) -> String {
        format!("http://{}", self.imds_address)
    }

    /// How many requests KMS has received.
    pub fn kms_requests(&self) -> u32 {
        self.state.changing().kms_requests
    }

    /// Makes KMS throttle the next `requests`.
    pub fn throttle(&self, requests: u32) {
        self.state.changing().throttled = requests;
    }

    /// Makes the role's credentials expire on their way to KMS, in each of the next `requests`.
    pub fn expire_credentials(&self, requests: u32) {
        self.state.changing().expiring = requests;
    }

    /// Leaves the instance without a role.
    pub fn detach_role(&self) {
        self.state.changing().role_detached = true;
    }
}

/// What the two services share.
pub(super) struct State {
    pub(super) account: Account,
    pub(super) clock: SimulatedClock,
    secret: [u8; 32],
    changing: Mutex<Changing>,
}

impl State {
    pub(super) fn new(account: Account, clock: SimulatedClock) -> Result<Self, Error> {
        Ok(Self { account, clock, secret: random()?, changing: Mutex::default() })
    }

    pub(super) fn changing(&self) -> MutexGuard<'_, Changing> {
        self.changing.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A secret that is the same for the same `name`, so that none has to be stored.
    pub(super) fn secret_for(&self, name: &str) -> String {
        hex::encode(kcs_formats::Digest::of_parts(name, &[&self.secret]).0)
    }

    pub(super) fn credentials(&self, generation: u32) -> Credentials {
        Credentials {
            access_key_id: format!("ASIA{generation:016}"),
            secret_access_key: self.secret_for(&format!("secret {generation}")),
            token: self.secret_for(&format!("token {generation}")),
        }
    }
}

#[derive(Default)]
pub(super) struct Changing {
    /// Of the role's credentials. All earlier ones have expired.
    pub(super) generation: u32,
    pub(super) role_detached: bool,
    pub(super) kms_requests: u32,
    pub(super) throttled: u32,
    pub(super) expiring: u32,
}

pub(super) struct Credentials {
    pub(super) access_key_id: String,
    pub(super) secret_access_key: String,
    pub(super) token: String,
}

fn acceptor(account: &Account) -> Result<TlsAcceptor, Error> {
    let (key, mut leaf) = (KeyPair::generate()?, certificate("KCS simulated KMS"));
    leaf.subject_alt_names = vec![SanType::IpAddress(Ipv4Addr::LOCALHOST.into())];
    let leaf = leaf.signed_by(&key, &account.keys.kms_root.issuer(KMS_ROOT)?)?;
    let key = PrivatePkcs8KeyDer::from(key.serialize_der()).into();
    let config = ServerConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|config| config.with_no_client_auth().with_single_cert(vec![leaf.into()], key));
    Ok(Arc::new(config.map_err(|_| Error::Crypto)?).into())
}

struct TlsListener(TcpListener, TlsAcceptor);

impl axum::serve::Listener for TlsListener {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            let (stream, peer) = axum::serve::Listener::accept(&mut self.0).await;
            let _ = stream.set_nodelay(true);
            if let Ok(Ok(stream)) =
                tokio::time::timeout(HANDSHAKE_TIMEOUT, self.1.accept(stream)).await
            {
                return (stream, peer);
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }
}
