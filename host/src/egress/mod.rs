//! The enclave's way out: TCP to an allow-list, and the instance role's credentials.
//!
//! The enclave speaks HTTP/1.1, one request on each connection:
//!
//! | Request | Answer |
//! |---|---|
//! | `CONNECT host:port` | 200 and a tunnel; 403 if it is not allowed; 502 if it cannot be reached |
//! | `GET /v1/credentials` | 200 and `AccessKeyId`, `SecretAccessKey` and `Token` in JSON; 404 without a metadata service; 502 if that fails |
//!
//! A refusal's body gives the cause. TLS through a tunnel ends in the enclave, not here.

mod imds;

use std::collections::HashSet;
use std::convert::Infallible;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hyper::body::Incoming;
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use kcs_proto::socket::{Address, Listener, Stream};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use self::imds::Imds;

/// Further connections wait until one of these ends.
const MAX_CONNECTIONS: usize = 256;
/// For a request to arrive, and for a destination to accept.
const TIMEOUT: Duration = Duration::from_secs(10);

/// A running egress. Dropping it stops it and closes its tunnels.
pub struct Egress {
    _task: JoinSet<()>,
}

impl Egress {
    /// Starts to listen. It opens no connection until the enclave asks.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let allowed = config
            .allow
            .iter()
            .map(|entry| destination(entry).ok_or_else(|| Error::Destination(entry.clone())));
        let imds = config.imds_url.map(|url| Imds::at(&url).ok_or(Error::ImdsUrl(url)));
        let routes =
            Routes { allowed: allowed.collect::<Result<_, _>>()?, imds: imds.transpose()? };
        let listener = config.listen.listen();
        let listener = listener.map_err(|cause| Error::Listen(config.listen.to_string(), cause))?;
        let mut task = JoinSet::new();
        task.spawn(Arc::new(routes).serve(listener));
        Ok(Self { _task: task })
    }
}

/// How to run an egress.
#[derive(Clone, Debug)]
pub struct Config {
    /// Where the enclave connects. Whoever can connect here gets the role's credentials.
    pub listen: Address,
    /// The only destinations, each as `host:port`.
    pub allow: Vec<String>,
    /// The base URL of the instance metadata service, as `http://host[:port]`. Without one, the
    /// enclave gets no credentials.
    pub imds_url: Option<String>,
}

/// Why an egress did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An entry of the allow-list is malformed.
    #[error("an allowed destination must be HOST:PORT, with no scheme or wildcard; found {0:?}")]
    Destination(String),
    /// The metadata service's URL is malformed.
    #[error("the metadata service's URL must be http://HOST or http://HOST:PORT; found {0:?}")]
    ImdsUrl(String),
    /// The address could not be bound.
    #[error("cannot listen on {0}: {1}")]
    Listen(String, #[source] io::Error),
}

struct Routes {
    allowed: HashSet<String>,
    imds: Option<Imds>,
}

type Tunnel = (OnUpgrade, TcpStream);
type Refusal = (StatusCode, String);

impl Routes {
    async fn serve(self: Arc<Self>, listener: Listener) {
        let mut connections = JoinSet::new();
        loop {
            match listener.accept().await {
                Ok(enclave) => drop(connections.spawn(self.clone().attend(enclave))),
                Err(cause) => crate::back_off(cause).await,
            }
            while connections.try_join_next().is_some() {}
            if connections.len() >= MAX_CONNECTIONS {
                connections.join_next().await;
            }
        }
    }

    async fn attend(self: Arc<Self>, enclave: Stream) -> io::Result<()> {
        let tunnel = OnceLock::new();
        let service = service_fn(|request| async {
            let (status, body) = match self.answer(request, &tunnel).await {
                Ok(body) => (StatusCode::OK, body),
                Err((status, cause)) => {
                    tracing::warn!(%cause, "the egress turned the enclave down");
                    (status, cause)
                }
            };
            let mut response = Response::new(body);
            *response.status_mut() = status;
            Ok::<_, Infallible>(response)
        });
        let mut server = http1::Builder::new();
        server.timer(TokioTimer::new()).header_read_timeout(TIMEOUT);
        let served = server.serve_connection(TokioIo::new(enclave), service).with_upgrades().await;
        served.map_err(io::Error::other)?;

        if let Some((upgrade, outside)) = tunnel.into_inner() {
            crate::relay::splice(outside, TokioIo::new(upgrade.await.map_err(io::Error::other)?))
                .await?;
        }
        Ok(())
    }

    async fn answer(
        &self,
        request: Request<Incoming>,
        tunnel: &OnceLock<Tunnel>,
    ) -> Result<String, Refusal> {
        match (request.method(), request.uri().path(), &self.imds) {
            (&Method::CONNECT, ..) => {
                let outside = self.dial(&request.uri().to_string()).await?;
                tunnel.get_or_init(|| (hyper::upgrade::on(request), outside));
                Ok(String::new())
            }
            (&Method::GET, "/v1/credentials", Some(imds)) => imds
                .credentials()
                .await
                .map_err(|cause| (StatusCode::BAD_GATEWAY, cause.to_string())),
            (&Method::GET, "/v1/credentials", None) => {
                let cause = "there are no credentials; give the host the metadata service's URL";
                Err((StatusCode::NOT_FOUND, cause.to_owned()))
            }
            _ => {
                Err((StatusCode::BAD_REQUEST, "the request is unknown; update the host".to_owned()))
            }
        }
    }

    async fn dial(&self, asked: &str) -> Result<TcpStream, Refusal> {
        let Some(allowed) = destination(asked).and_then(|asked| self.allowed.get(&asked)) else {
            let cause = format!("{asked:.300} is not allowed; add it to the host's allow-list");
            return Err((StatusCode::FORBIDDEN, cause));
        };
        let dial = async {
            let outside = tokio::time::timeout(TIMEOUT, TcpStream::connect(allowed)).await??;
            outside.set_nodelay(true).map(|()| outside)
        };
        dial.await.map_err(|cause: io::Error| {
            (StatusCode::BAD_GATEWAY, format!("cannot reach {allowed}: {cause}"))
        })
    }
}

/// The one spelling of a `host:port`.
fn destination(text: &str) -> Option<String> {
    let authority: Authority = text.parse().ok().filter(|_| !text.contains(['@', '*']))?;
    let (host, port) = (authority.host().to_ascii_lowercase(), authority.port_u16()?);
    (!host.is_empty() && port != 0).then(|| format!("{host}:{port}"))
}
