//! The enclave's side of the host's egress. Nothing that comes from it is trusted.

use std::io;

use hyper::body::Incoming;
use hyper::header::HOST;
use hyper::upgrade::Upgraded;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use kcs_formats::text::printable;
use kcs_proto::socket::Address;
use serde::Deserialize;
use zeroize::Zeroize;

use crate::http;

pub(crate) struct Egress(pub(crate) Address);

impl Egress {
    /// A TCP connection that the host claims leads to `host_and_port`.
    pub(crate) async fn connect(&self, host_and_port: &str) -> Result<TokioIo<Upgraded>, Error> {
        let request = Request::connect(host_and_port).header(HOST, host_and_port);
        let tunnel = hyper::upgrade::on(self.ask(request).await?).await;
        Ok(TokioIo::new(tunnel.map_err(io::Error::other)?))
    }

    /// The instance role's current credentials.
    pub(crate) async fn credentials(&self) -> Result<Credentials, Error> {
        let response = self.ask(Request::get("/v1/credentials").header(HOST, "egress")).await?;
        serde_json::from_slice(&http::body(response).await?).map_err(|_| Error::Credentials)
    }

    async fn ask(
        &self,
        request: hyper::http::request::Builder,
    ) -> Result<Response<Incoming>, Error> {
        let response = http::send(self.0.connect().await?, request.body(String::new())).await?;
        let status = response.status();
        if status == StatusCode::OK {
            return Ok(response);
        }
        let cause = printable(&String::from_utf8_lossy(&http::body(response).await?), 300);
        Err(Error::Refused { status, cause })
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(crate) struct Credentials {
    pub(crate) access_key_id: String,
    pub(crate) secret_access_key: String,
    pub(crate) token: String,
}

impl Drop for Credentials {
    fn drop(&mut self) {
        self.secret_access_key.zeroize();
        self.token.zeroize();
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("the host's egress does not answer: {0}; check that the host is running")]
    Unreachable(#[from] io::Error),
    #[error("the host's egress says: {cause}")]
    Refused { status: StatusCode, cause: String },
    #[error("the host's egress sent malformed credentials")]
    Credentials,
}

impl Error {
    pub(crate) fn may_pass(&self) -> bool {
        match self {
            Self::Unreachable(_) => true,
            Self::Refused { status, .. } => status.is_server_error(),
            Self::Credentials => false,
        }
    }
}
