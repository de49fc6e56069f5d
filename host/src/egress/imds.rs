//! The instance role's credentials, from version 2 of EC2's instance metadata service.

use std::error::Error as StdError;
use std::time::Duration;

use http_body_util::{BodyExt, Limited};
use hyper::client::conn::http1;
use hyper::header::{CONTENT_LENGTH, HOST};
use hyper::http::request::Builder;
use hyper::{Request, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::TcpStream;

const ROLES: &str = "/latest/meta-data/iam/security-credentials/";
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_BODY_BYTES: usize = 16 * 1024;

pub(super) struct Imds {
    host_and_port: String,
}

impl Imds {
    pub(super) fn at(base_url: &str) -> Option<Self> {
        let url: Uri = base_url.parse().ok()?;
        if url.scheme_str() != Some("http") || url.path_and_query().is_some_and(|path| path != "/")
        {
            return None;
        }
        let authority = url.authority()?;
        let default_port = if authority.as_str() == authority.host() { ":80" } else { "" };
        Some(Self { host_and_port: super::destination(&format!("{authority}{default_port}"))? })
    }

    /// Nothing is cached: the service renews them before they expire, and an enclave seldom asks.
    pub(super) async fn credentials(&self) -> Result<String, Error> {
        tokio::time::timeout(TIMEOUT, self.fetch()).await.unwrap_or(Err(Error::Timeout))
    }

    async fn fetch(&self) -> Result<String, Error> {
        let session = Request::put("/latest/api/token")
            .header("x-aws-ec2-metadata-token-ttl-seconds", 60)
            .header(CONTENT_LENGTH, 0);
        let session = self.send(session).await?;
        let get =
            |path: &str| Request::get(path).header("x-aws-ec2-metadata-token", session.trim());

        let roles = match self.send(get(ROLES)).await {
            Err(Error::Status(StatusCode::NOT_FOUND)) => return Err(Error::NoRole),
            roles => roles?,
        };
        let role = roles.split_whitespace().next().ok_or(Error::NoRole)?;
        let found = self.send(get(&format!("{ROLES}{role}"))).await?;
        let found: Value = serde_json::from_str(&found).map_err(|_| Error::NoCredentials)?;
        let field = |name| found.get(name).and_then(Value::as_str).ok_or(Error::NoCredentials);
        let credentials = json!({
            "AccessKeyId": field("AccessKeyId")?,
            "SecretAccessKey": field("SecretAccessKey")?,
            "Token": field("Token")?,
        });
        Ok(credentials.to_string())
    }

    async fn send(&self, request: Builder) -> Result<String, Error> {
        match self.exchange(request).await.map_err(Error::Unreachable)? {
            (StatusCode::OK, body) => Ok(body),
            (status, _) => Err(Error::Status(status)),
        }
    }

    async fn exchange(&self, request: Builder) -> Result<(StatusCode, String), Cause> {
        let request = request.header(HOST, &self.host_and_port).body(String::new())?;
        let stream = TcpStream::connect(&self.host_and_port).await?;
        let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        // It ends as soon as nobody waits for the response.
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request).await?.into_parts();
        let body = Limited::new(body, MAX_BODY_BYTES).collect().await?.to_bytes();
        Ok((head.status, String::from_utf8_lossy(&body).into_owned()))
    }
}

type Cause = Box<dyn StdError + Send + Sync>;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("cannot reach the metadata service: {0}; check its URL")]
    Unreachable(Cause),
    #[error("the metadata service did not answer in time; check its URL and its hop limit")]
    Timeout,
    #[error("the metadata service answered {0}; check that IMDSv2 is enabled on the instance")]
    Status(StatusCode),
    #[error("the instance has no IAM role; attach an instance profile")]
    NoRole,
    #[error("the metadata service has no credentials for the role; check its trust policy")]
    NoCredentials,
}
