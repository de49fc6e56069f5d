//! Accepting TLS connections, within bounds.

use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use kcs_proto::socket::{Listener, Stream};
use rustls::ServerConfig;
use rustls::server::NoServerSessionStorage;
use rustls::sign::SingleCertAndKey;
use rustls::time_provider::TimeProvider;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tonic::transport::server::Connected;

use super::callers::{Caller, Callers};
use crate::clock::Clock;
use crate::{Enclave, Fault};

/// Callers and strangers each have this many, so strangers cannot push callers out.
const MAX_CONNECTIONS: usize = 1024;
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const ANONYMOUS_TIME: Duration = Duration::from_secs(60);

pub(super) struct Acceptor {
    tls: TlsAcceptor,
    callers: Callers,
    clock: Arc<Clock>,
    caller_slots: Arc<Semaphore>,
}

impl Acceptor {
    pub(super) fn new(enclave: &Enclave) -> Result<Self, Fault> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let callers = Callers::new(&enclave.policy, &provider)?;
        let mut config = ServerConfig::builder_with_details(provider, enclave.clock.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(Fault::internal)?
            .with_client_cert_verifier(callers.handshake_verifier.clone())
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(enclave.tls.key.clone())));
        config.alpn_protocols = vec![b"h2".to_vec()];
        // A resumed session would prove neither side's key again.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Self {
            tls: TlsAcceptor::from(Arc::new(config)),
            callers,
            clock: enclave.clock.clone(),
            caller_slots: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
        })
    }

    pub(super) async fn run(
        self,
        listener: Listener,
        connections: mpsc::Sender<Connection>,
    ) -> Infallible {
        let (acceptor, stranger_slots) =
            (Arc::new(self), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        loop {
            let stream = match listener.accept().await {
                Ok(stream) => stream,
                Err(cause) => {
                    tracing::warn!(%cause, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let Ok(slot) = stranger_slots.clone().try_acquire_owned() else { continue };
            let (acceptor, connections) = (acceptor.clone(), connections.clone());
            tokio::spawn(async move {
                connections.send(acceptor.handshake(stream, slot).await?).await.ok()
            });
        }
    }

    async fn handshake(
        &self,
        stream: Stream,
        stranger_slot: OwnedSemaphorePermit,
    ) -> Option<Connection> {
        let tls = timeout(HANDSHAKE_TIME, self.tls.accept(stream)).await.ok()?.ok()?;
        let chain = tls.get_ref().1.peer_certificates().unwrap_or_default();
        let caller = self.callers.identify(chain, self.clock.current_time()?);
        let (_slot, expiry) = match caller {
            Some(_) => (self.caller_slots.clone().try_acquire_owned().ok()?, None),
            None => (stranger_slot, Some(Box::pin(sleep(ANONYMOUS_TIME)))),
        };
        Some(Connection { tls, peer: Peer(caller), expiry, _slot })
    }
}

/// Who is at the other end, if the policy knows them.
#[derive(Clone)]
pub(super) struct Peer(pub(super) Option<Arc<Caller>>);

pub(super) struct Connection {
    tls: TlsStream<Stream>,
    peer: Peer,
    expiry: Option<Pin<Box<Sleep>>>,
    _slot: OwnedSemaphorePermit,
}

impl Connection {
    fn live_stream(
        &mut self,
        context: &mut Context<'_>,
    ) -> io::Result<Pin<&mut TlsStream<Stream>>> {
        if self.expiry.as_mut().is_some_and(|expiry| expiry.as_mut().poll(context).is_ready()) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        Ok(Pin::new(&mut self.tls))
    }
}

impl Connected for Connection {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        self.peer.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.live_stream(context)?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.live_stream(context)?.poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.live_stream(context)?.poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.live_stream(context)?.poll_shutdown(context)
    }
}
