//! The least that a client must do for a unary gRPC call, or for a request in HTTP/1.1.

use anyhow::{Context, Result, bail, ensure};
use h2::client::SendRequest;
use prost::Message;
use prost::bytes::Bytes;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tonic::Status;
use tonic::codegen::http::{HeaderMap, HeaderValue, Request, Uri, header};

use crate::tls::{Dialer, Stream};

/// A gRPC message follows a flag and its length.
const PREFIX_BYTES: usize = 5;
const WINDOW_BYTES: u32 = 4 << 20;

/// What one caller talks over.
pub(crate) enum Line {
    Grpc(Method),
    Http(Box<Http>),
}

impl Line {
    /// Leaves the body of a successful answer in `reply`.
    pub(crate) async fn call(&mut self, request: Vec<u8>, reply: &mut Vec<u8>) -> Result<()> {
        match self {
            Self::Grpc(method) => method.call(request, reply).await,
            Self::Http(http) => http.call(&request, reply).await,
        }
    }
}

/// One HTTP/2 connection, which its clones share.
#[derive(Clone)]
pub(crate) struct Channel(SendRequest<Bytes>);

impl Channel {
    pub(crate) async fn open(dialer: &Dialer) -> Result<Self> {
        let (sender, connection) = h2::client::Builder::new()
            .initial_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES)
            .handshake(dialer.dial("h2").await?)
            .await?;
        tokio::spawn(connection);
        Ok(Self(sender))
    }

    pub(crate) fn method(&self, path: &str) -> Result<Method> {
        Ok(Method { sender: self.0.clone(), uri: format!("https://localhost{path}").parse()? })
    }
}

pub(crate) struct Method {
    sender: SendRequest<Bytes>,
    uri: Uri,
}

impl Method {
    /// `request` is from [`frame`].
    pub(crate) async fn call(&mut self, request: Vec<u8>, reply: &mut Vec<u8>) -> Result<()> {
        let head = Request::post(self.uri.clone())
            .header(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"))
            .header(header::TE, HeaderValue::from_static("trailers"))
            .body(())?;
        std::future::poll_fn(|context| self.sender.poll_ready(context)).await?;
        let (response, mut stream) = self.sender.send_request(head, false)?;
        stream.send_data(request.into(), true)?;

        let (head, mut body) = response.await?.into_parts();
        reply.clear();
        while let Some(data) = body.data().await.transpose()? {
            body.flow_control().release_capacity(data.len())?;
            reply.extend_from_slice(&data);
        }
        expect_ok(&body.trailers().await?.unwrap_or(head.headers))?;
        ensure!(reply.len() >= PREFIX_BYTES, "the reply has no message");
        reply.drain(..PREFIX_BYTES);
        Ok(())
    }
}

pub(crate) fn frame(message: &impl Message) -> Vec<u8> {
    let length = message.encoded_len();
    let mut framed = Vec::with_capacity(PREFIX_BYTES + length);
    framed.push(0);
    framed.extend((length as u32).to_be_bytes());
    message.encode_raw(&mut framed);
    framed
}

fn expect_ok(trailers: &HeaderMap) -> Result<()> {
    if trailers.get(Status::GRPC_STATUS).is_some_and(|status| status == "0") {
        return Ok(());
    }
    let status = Status::from_header_map(trailers).context("the reply has no status")?;
    bail!("{:?}: {}", status.code(), status.message())
}

/// One HTTP/1.1 connection, with one request at a time.
pub(crate) struct Http {
    stream: Stream,
    line: String,
}

impl Http {
    pub(crate) async fn open(dialer: &Dialer) -> Result<Self> {
        Ok(Self { stream: dialer.dial("http/1.1").await?, line: String::new() })
    }

    /// `request` is all of it, with its headers.
    pub(crate) async fn call(&mut self, request: &[u8], reply: &mut Vec<u8>) -> Result<()> {
        self.stream.write_all(request).await?;
        self.stream.flush().await?;

        let succeeded = self.next_line().await?.starts_with("HTTP/1.1 2");
        let (mut length, mut is_chunked) = (0, false);
        while let Some(header) = self.next_line().await?.split_once(": ") {
            match header {
                ("Content-Length", value) => length = value.parse()?,
                ("Transfer-Encoding", "chunked") => is_chunked = true,
                _ => {}
            }
        }
        reply.clear();
        self.append(length, reply).await?;
        while is_chunked {
            let length = u64::from_str_radix(self.next_line().await?, 16)?;
            self.append(length, reply).await?;
            self.next_line().await?;
            is_chunked = length > 0;
        }
        ensure!(succeeded, "the server refused: {}", String::from_utf8_lossy(reply).trim());
        Ok(())
    }

    async fn next_line(&mut self) -> Result<&str> {
        self.line.clear();
        ensure!(self.stream.read_line(&mut self.line).await? > 0, "the server hung up");
        Ok(self.line.trim_end())
    }

    async fn append(&mut self, length: u64, reply: &mut Vec<u8>) -> Result<()> {
        let read = (&mut self.stream).take(length).read_to_end(reply).await?;
        ensure!(read as u64 == length, "the server hung up");
        Ok(())
    }
}
