//! The untrusted side of KCS. It relays TLS bytes, stores ciphertext and serves public documents.
//!
//! Nothing here can read a request, a key or the ledger, and the enclave trusts none of it.

pub mod egress;

mod discovery;
mod link;
mod relay;
mod store;

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use kcs_proto::link::Publication;
use kcs_proto::socket::Address;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::discovery::Discovery;
use crate::link::Link;
use crate::store::Store;

/// A running host. Dropping it stops it.
pub struct Host {
    grpc_address: SocketAddr,
    http_address: SocketAddr,
    published: Published,
    _tasks: JoinSet<()>,
}

impl Host {
    /// Opens the store and starts to listen. The enclave may connect before or after.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let store = Arc::new(Store::open(config.store, config.genesis.is_some()).await?);
        let (grpc, grpc_address) = listen(config.grpc_address).await?;
        let (http, http_address) = listen(config.http_address).await?;
        let links = config
            .link_socket
            .listen()
            .map_err(|cause| Error::Listen(config.link_socket.to_string(), cause))?;

        let (publisher, published) = watch::channel(None);
        let discovery = Discovery {
            published: published.clone(),
            base_url: format!("http://{http_address}"),
            default_tenant: config.default_tenant,
        };
        let mut tasks = JoinSet::new();
        tasks.spawn(Link { store, genesis: config.genesis, publisher }.serve(links));
        tasks.spawn(relay::serve(grpc, config.enclave_socket));
        tasks.spawn(discovery.serve(http));
        Ok(Self { grpc_address, http_address, published, _tasks: tasks })
    }

    /// Where callers connect.
    pub fn grpc_address(&self) -> SocketAddr {
        self.grpc_address
    }

    /// Where discovery, key sets and health are served.
    pub fn http_address(&self) -> SocketAddr {
        self.http_address
    }

    /// Waits until an enclave is serving, and returns what it says of itself.
    pub async fn ready(&self) -> Option<Arc<Publication>> {
        self.published.clone().wait_for(Option::is_some).await.ok()?.clone()
    }
}

/// How to run a host.
pub struct Config {
    /// The store's file.
    pub store: PathBuf,
    /// A policy bundle to found a deployment with, if the store is empty. Without one, a missing
    /// store is an error.
    pub genesis: Option<BTreeMap<String, String>>,
    /// Where callers connect.
    pub grpc_address: SocketAddr,
    /// Where discovery, key sets and health are served.
    pub http_address: SocketAddr,
    /// Where the host listens for the enclave.
    pub link_socket: Address,
    /// Where the enclave listens for callers' bytes.
    pub enclave_socket: Address,
    /// Whose documents `/.well-known/` serves when the `Host` header names no tenant's issuer.
    pub default_tenant: Option<String>,
}

/// Why a host did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An address could not be bound.
    #[error("cannot listen on {0}: {1}")]
    Listen(String, #[source] io::Error),
    /// The store could not be opened.
    #[error("cannot open the store {0}: {1}")]
    Store(PathBuf, String),
}

/// What the connected enclave has published, or nothing while none is ready.
type Published = watch::Receiver<Option<Arc<Publication>>>;

async fn listen(address: SocketAddr) -> Result<(TcpListener, SocketAddr), Error> {
    let failed = |cause| Error::Listen(address.to_string(), cause);
    let listener = TcpListener::bind(address).await.map_err(failed)?;
    let bound = listener.local_addr().map_err(failed)?;
    Ok((listener, bound))
}

/// Keeps an accept loop from spinning while the process is out of file descriptors.
async fn back_off(cause: io::Error) {
    tracing::warn!(%cause, "cannot accept a connection");
    tokio::time::sleep(std::time::Duration::from_millis(100)).await;
}
