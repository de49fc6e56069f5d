//! One HTTP/1.1 request on one connection.

use std::io;

use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use zeroize::Zeroizing;

/// Bounds the head and, apart from it, the body. Credentials and KMS answers take a few KiB.
const MAX_BYTES: usize = 32 * 1024;

pub(crate) async fn send(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: hyper::http::Result<Request<String>>,
) -> io::Result<Response<Incoming>> {
    let request = request.map_err(io::Error::other)?;
    let handshake = http1::Builder::new().max_buf_size(MAX_BYTES).handshake(TokioIo::new(stream));
    let (mut sender, connection) = handshake.await.map_err(io::Error::other)?;
    // It ends as soon as nobody waits for the response.
    tokio::spawn(connection.with_upgrades());
    sender.send_request(request).await.map_err(io::Error::other)
}

pub(crate) async fn body(response: Response<Incoming>) -> io::Result<Zeroizing<Vec<u8>>> {
    let body = Limited::new(response.into_body(), MAX_BYTES).collect().await;
    Ok(Zeroizing::new(body.map_err(io::Error::other)?.to_bytes().into()))
}
