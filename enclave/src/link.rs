//! Requests from the enclave to its host.

use std::convert::Infallible;
use std::io;

use kcs_formats::text::printable;
use kcs_proto::frame;
use kcs_proto::link::{Dial, Request, Response, request, response};
use kcs_proto::socket::{Address, Stream};
use tokio::io::AsyncReadExt;
use tokio::sync::{mpsc, oneshot};

use crate::Fault;

const MAX_QUEUED_REQUESTS: usize = 64;
const MAX_REFUSAL_BYTES: usize = 4 << 10;

#[derive(Clone)]
pub(crate) struct Link {
    host: Address,
    requests: mpsc::Sender<(request::Kind, oneshot::Sender<Response>)>,
}

impl Link {
    /// Returns the link, and the future that drives it until the host hangs up.
    ///
    /// That future owns the stream, so a caller who gives up cannot leave half a frame on it.
    pub(crate) async fn connect(
        host: Address,
    ) -> Result<(Self, impl Future<Output = Result<Infallible, Fault>>), Fault> {
        let mut stream = host.connect().await?;
        let (sender, mut queue) = mpsc::channel::<(_, oneshot::Sender<_>)>(MAX_QUEUED_REQUESTS);
        let driver = async move {
            loop {
                let (kind, answer) = tokio::select! {
                    Some(exchange) = queue.recv() => exchange,
                    byte = stream.read_u8() => return Err(match byte {
                        Ok(_) => out_of_turn(),
                        Err(_) => io::Error::other("the host hung up").into(),
                    }),
                };
                frame::write(&mut stream, &Request { kind: Some(kind) }).await?;
                let _ = answer.send(frame::read(&mut stream, frame::MAX_BATCH_BYTES).await?);
            }
        };
        Ok((Self { host, requests: sender }, driver))
    }

    pub(crate) async fn ask(&self, request: request::Kind) -> Result<response::Kind, Fault> {
        let closed = || io::Error::from(io::ErrorKind::BrokenPipe);
        let (answer, answered) = oneshot::channel();
        self.requests.send((request, answer)).await.map_err(|_| closed())?;
        content(answered.await.map_err(|_| closed())?)
    }

    /// A TCP connection that the host claims leads to the address.
    pub(crate) async fn dial(&self, dial: Dial) -> Result<Stream, Fault> {
        let tunnel = async {
            let mut stream = self.host.connect().await?;
            frame::write(&mut stream, &Request { kind: Some(request::Kind::Dial(dial)) }).await?;
            io::Result::Ok((frame::read(&mut stream, MAX_REFUSAL_BYTES).await?, stream))
        };
        let (answer, stream) = tunnel.await.map_err(|cause| Fault::Host(cause.to_string()))?;
        content(answer).map(|_| stream)
    }
}

fn content(response: Response) -> Result<response::Kind, Fault> {
    match response.kind {
        Some(response::Kind::Fault(why)) => Err(Fault::Host(printable(&why, 200))),
        Some(response) => Ok(response),
        None => Err(out_of_turn()),
    }
}

pub(crate) fn out_of_turn() -> Fault {
    Fault::Host("it sent something that was not asked for".to_owned())
}
