//! Sends the answers of one commit together.
//!
//! HTTP/2 flushes two or three times for each answer, and each flush would be a TLS record, a system
//! call and a wake-up of the host. So a flush only wakes the connection's task again, behind the
//! tasks that are ready now. That task's next read or flush sends what has gathered.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// One TLS record.
const MAX_UNSENT_BYTES: usize = 16 << 10;

/// It suits only a stream that one task both reads and writes.
pub(super) struct Corked<S> {
    stream: S,
    unsent: Vec<u8>,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Flushed,
    Written,
    FlushPutOff,
    /// The peer is behind, so nothing is gained by waiting.
    Blocked,
}

impl<S: AsyncWrite + Unpin> Corked<S> {
    pub(super) fn new(stream: S) -> Self {
        Self { stream, unsent: Vec::new(), state: State::Flushed }
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.state = State::Blocked;
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => drop(self.unsent.drain(..sent)),
            }
        }
        // An idle connection holds no buffer.
        self.unsent = Vec::new();
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        self.state = State::Flushed;
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Corked<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if matches!(self.state, State::FlushPutOff | State::Blocked) {
            let _may_be_pending = self.poll_send(context)?;
        }
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Corked<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.unsent.len() == MAX_UNSENT_BYTES || self.state == State::Blocked {
            ready!(self.poll_send(context))?;
        }
        let taken = bytes.get(..MAX_UNSENT_BYTES - self.unsent.len()).unwrap_or(bytes);
        self.unsent.extend_from_slice(taken);
        self.state = State::Written;
        Poll::Ready(Ok(taken.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.state != State::Written {
            return self.poll_send(context);
        }
        self.state = State::FlushPutOff;
        context.waker().wake_by_ref();
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn what_was_flushed_leaves_together_when_the_task_waits_for_its_peer() {
        let (near, mut far) = duplex(100);
        let peer = tokio::spawn(async move {
            let count = far.read(&mut [0; 100]).await.unwrap();
            far.write_u8(count.try_into().unwrap()).await.unwrap();
        });
        let mut corked = Corked::new(near);
        for answer in [b"one", b"two"] {
            corked.write_all(answer).await.unwrap();
            corked.flush().await.unwrap();
            tokio::task::yield_now().await;
        }
        assert_eq!(corked.read_u8().await.unwrap(), 6);
        peer.await.unwrap();
    }

    #[tokio::test]
    async fn a_slow_peer_gets_every_byte_in_order_by_the_shutdown() {
        let (near, mut far) = duplex(1000);
        let bytes: Vec<_> = (0..=250).cycle().take(3 * MAX_UNSENT_BYTES + 5).collect();
        let write = async {
            let mut corked = Corked::new(near);
            corked.write_all(&bytes).await.unwrap();
            assert!(corked.unsent.len() <= MAX_UNSENT_BYTES);
            corked.shutdown().await.unwrap();
        };
        let mut read = Vec::new();
        tokio::join!(write, far.read_to_end(&mut read)).1.unwrap();
        assert_eq!(read, bytes);
    }
}
