//! Accepting TLS connections, within bounds.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use kcs_proto::socket::{Listener, Stream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tonic::transport::server::Connected;

use super::{Gate, Peer, Phase};

const MAX_CALLER_CONNECTIONS: usize = 1024;
/// Every connection starts as a stranger's. Past this many the oldest is cut, so idle ones cannot
/// keep callers out.
const MAX_STRANGER_CONNECTIONS: usize = 1024;
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

pub(super) async fn accept(
    listener: &Listener,
    phase: &Phase,
    connections: mpsc::Sender<Connection>,
) -> Infallible {
    let caller_slots = Arc::new(Semaphore::new(MAX_CALLER_CONNECTIONS));
    let mut strangers: VecDeque<oneshot::Sender<()>> = VecDeque::new();
    loop {
        let stream = match listener.accept().await {
            Ok(stream) => stream,
            Err(cause) => {
                tracing::warn!(%cause, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        strangers.retain(|stranger| !stranger.is_closed());
        if strangers.len() >= MAX_STRANGER_CONNECTIONS {
            let _ = strangers.pop_front().map(|oldest| oldest.send(()));
        }
        let (cut, is_cut) = oneshot::channel();
        strangers.push_back(cut);
        let handshake = handshake(stream, phase.gate(), is_cut, caller_slots.clone());
        let connections = connections.clone();
        tokio::spawn(async move { connections.send(handshake.await?).await.ok() });
    }
}

async fn handshake(
    stream: Stream,
    gate: Arc<Gate>,
    mut is_cut: oneshot::Receiver<()>,
    caller_slots: Arc<Semaphore>,
) -> Option<Connection> {
    let tls = tokio::select! {
        tls = timeout(HANDSHAKE_TIME, TlsAcceptor::from(gate.tls.clone()).accept(stream)) => tls.ok()?.ok()?,
        _ = &mut is_cut => return None,
    };
    let peer =
        Arc::new(Peer::new(tls.get_ref().1.peer_certificates().unwrap_or_default().to_vec()));
    let standing = match gate.caller(&peer) {
        Ok(_) => Standing::Held { _slot: Some(caller_slots.try_acquire_owned().ok()?) },
        Err(_) if gate.is_node(&peer) => Standing::Held { _slot: None },
        Err(_) => Standing::Stranger(is_cut),
    };
    Some(Connection { tls, peer, standing })
}

pub(super) struct Connection {
    tls: TlsStream<Stream>,
    peer: Arc<Peer>,
    standing: Standing,
}

impl Connection {
    fn live_stream(
        &mut self,
        context: &mut Context<'_>,
    ) -> io::Result<Pin<&mut TlsStream<Stream>>> {
        if let Standing::Stranger(is_cut) = &mut self.standing
            && let Poll::Ready(cut) = Pin::new(is_cut).poll(context)
        {
            // Without a word from `accept`, the server is only draining.
            self.standing =
                if cut.is_ok() { Standing::Cut } else { Standing::Held { _slot: None } };
        }
        match self.standing {
            Standing::Cut => Err(io::ErrorKind::ConnectionAborted.into()),
            _ => Ok(Pin::new(&mut self.tls)),
        }
    }
}

impl Connected for Connection {
    type ConnectInfo = Arc<Peer>;

    fn connect_info(&self) -> Arc<Peer> {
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

enum Standing {
    Held { _slot: Option<OwnedSemaphorePermit> },
    Stranger(oneshot::Receiver<()>),
    Cut,
}
