//! One HTTP `GET`, bounded in time and size. It follows no redirect and uses no proxy.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Limited};
use hyper::client::conn::http1;
use hyper::{Request, StatusCode, Uri, header};
use hyper_util::rt::TokioIo;
use kcs_formats::text::{printable, quoted};
use kcs_formats::{Code, Refusal};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::{Error, TrustedIssuer};

const PATIENCE: Duration = Duration::from_secs(10);
const MAX_BYTES: usize = 2 << 20;

/// A scheme, a host and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    is_https: bool,
    host: String,
    port: u16,
}

impl Origin {
    pub(crate) fn of(url: &str) -> Option<Self> {
        let uri: Uri = url.parse().ok()?;
        let (is_https, default_port) = match uri.scheme_str()? {
            "https" => (true, 443),
            "http" => (false, 80),
            _ => return None,
        };
        let authority = uri.authority().filter(|it| !it.as_str().contains('@'))?;
        let has_port = authority.as_str() != authority.host();
        let port = if has_port { authority.port_u16()? } else { default_port };
        let host = authority.host().trim_matches(['[', ']']).to_ascii_lowercase();
        Some(Self { is_https, host, port })
    }

    pub(crate) fn is_https(&self) -> bool {
        self.is_https
    }
}

pub(crate) struct Document {
    pub(crate) body: Vec<u8>,
    /// For how many seconds its server lets it be cached.
    pub(crate) max_age: u64,
}

impl Document {
    /// Anything that is not text then fails as a token.
    pub(crate) fn token(&self) -> &str {
        str::from_utf8(&self.body).unwrap_or_default().trim()
    }
}

/// Whoever serves the discovery document chooses `url`, so it must not lead anywhere else.
pub(crate) async fn get(issuer: &TrustedIssuer, url: &str) -> Result<Document, Error> {
    if Origin::of(url).as_ref() != Some(&issuer.origin) {
        let message = format!(
            "the discovery document points to {}, which is not on the server of {}",
            quoted(url),
            quoted(&issuer.base)
        );
        return Err(Refusal::new(Code::CredentialInvalid, "origin", message).into());
    }
    let fetched = tokio::time::timeout(PATIENCE, connect_and_get(issuer, url)).await;
    fetched.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())).map_err(|cause| {
        Error::Unavailable(printable(&format!("cannot fetch {url}: {cause}"), 400))
    })
}

async fn connect_and_get(issuer: &TrustedIssuer, url: &str) -> io::Result<Document> {
    let Origin { is_https, host, port } = &issuer.origin;
    let stream = TcpStream::connect((host.as_str(), *port)).await?;
    if !is_https {
        return exchange(stream, url).await;
    }
    let web_roots = || RootCertStore::from_iter(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .with_root_certificates(issuer.roots.clone().unwrap_or_else(web_roots))
        .with_no_client_auth();
    let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
    exchange(TlsConnector::from(Arc::new(config)).connect(name, stream).await?, url).await
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    url: &str,
) -> io::Result<Document> {
    let uri: Uri = url.parse().map_err(io::Error::other)?;
    let request = Request::get(uri.path_and_query().map_or("/", |path| path.as_str()))
        .header(header::HOST, uri.authority().map_or("", |authority| authority.as_str()))
        .body(String::new())
        .map_err(io::Error::other)?;
    let handshake = http1::handshake(TokioIo::new(stream));
    let (mut sender, connection) = handshake.await.map_err(io::Error::other)?;
    // It ends as soon as nobody waits for the response.
    tokio::spawn(connection);
    let response = sender.send_request(request).await.map_err(io::Error::other)?;
    if response.status() != StatusCode::OK {
        return Err(io::Error::other(format!("the server answers {}", response.status())));
    }
    let cache_control = response.headers().get(header::CACHE_CONTROL);
    let max_age = cache_control.and_then(|value| max_age(value.to_str().ok()?)).unwrap_or(0);
    let body = Limited::new(response.into_body(), MAX_BYTES).collect().await;
    Ok(Document { body: body.map_err(io::Error::other)?.to_bytes().into(), max_age })
}

fn max_age(cache_control: &str) -> Option<u64> {
    cache_control.split(',').find_map(|part| part.trim().strip_prefix("max-age=")?.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_is_the_scheme_the_host_and_the_port() {
        let origin = Origin::of("https://keys.example/a");
        assert_eq!(Origin::of("https://KEYS.example:443/b?c"), origin);
        for other in
            ["http://keys.example", "https://keys.example:8443", "https://keys.example.net"]
        {
            assert!(Origin::of(other).is_some_and(|other| Some(other) != origin), "{other}");
        }
        for none in ["https://a@keys.example", "https://keys.example:70000", "file:///a", "/a", ""]
        {
            assert_eq!(Origin::of(none), None, "{none}");
        }
    }
}
