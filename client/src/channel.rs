//! The attested channel. Every connection that it makes, first or later, is attested first.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use hyper_util::rt::TokioIo;
use kcs_attestation::{Attested, Expectations, Session};
use kcs_formats::Digest;
use kcs_proto::v1::attestation_client::AttestationClient;
use kcs_proto::v1::{AttestRequest, AttestResponse};
use rustls::sign::CertifiedKey;
use tonic::transport::{Channel, Endpoint};

use crate::{Config, Error, random, tls};

const MAX_EVIDENCE_BYTES: usize = 256 << 10;
const PING_INTERVAL: Duration = Duration::from_secs(10);

/// Has the service prove what it runs, and checks that against `config`. It sends only a nonce.
pub async fn attest(config: &Config) -> Result<Attestation, Error> {
    within(config, attest_once(&config.endpoint, &config.attestation)).await
}

/// A proof that passed.
#[non_exhaustive]
pub struct Attestation {
    /// What it proved.
    pub attested: Attested,
    /// The proof as it came, to keep on record.
    pub response: AttestResponse,
}

pub(crate) async fn open(config: &Config) -> Result<Channel, Error> {
    let connector = Arc::new(Connector {
        config: config.clone(),
        caller: tls::load_caller(config)?,
        seen: Mutex::default(),
    });
    let connect = tower::service_fn(move |_| {
        let connector = connector.clone();
        // The `Arc` lets `Error::from_transport` tell our errors from those that wrap them.
        async move { within(&connector.config, connector.connect()).await.map_err(Arc::new) }
    });
    let endpoint = endpoint().http2_keep_alive_interval(PING_INTERVAL);
    endpoint.connect_with_connector(connect).await.map_err(|cause| Error::from_transport(&cause))
}

struct Connector {
    config: Config,
    caller: Arc<CertifiedKey>,
    /// The deployment and the latest epoch that this client has talked to.
    seen: Mutex<Option<(String, u64)>>,
}

impl Connector {
    async fn connect(&self) -> Result<TokioIo<tls::Stream>, Error> {
        // An enclave that restarts between the two connections has a new key, so look once more.
        match self.attest_and_connect().await {
            Err(Error::Attestation { rule: "tls_key", .. }) => self.attest_and_connect().await,
            outcome => outcome,
        }
    }

    async fn attest_and_connect(&self) -> Result<TokioIo<tls::Stream>, Error> {
        let Config { endpoint, attestation, .. } = &self.config;
        let Attestation { attested, .. } = attest_once(endpoint, attestation).await?;
        let statement = attested.statement();
        self.remember(&statement.deployment, statement.epoch)?;
        let key = Digest(statement.tls_key);
        tls::connect_pinned(endpoint, key, self.caller.clone()).await.map(TokioIo::new)
    }

    fn remember(&self, deployment: &str, epoch: u64) -> Result<(), Error> {
        let mut seen = self.seen.lock().unwrap_or_else(PoisonError::into_inner);
        let (known, latest) = seen.get_or_insert_with(|| (deployment.to_owned(), epoch));
        if known != deployment {
            let message = format!("the deployment was {known} and is now {deployment}");
            return Err(Error::Attestation { rule: "deployment", message });
        } else if epoch < *latest {
            let message = format!("the epoch was {latest} and is now {epoch}");
            return Err(Error::Attestation { rule: "epoch", message });
        }
        *latest = epoch;
        Ok(())
    }
}

async fn attest_once(address: &str, expected: &Expectations) -> Result<Attestation, Error> {
    Ok(open_anonymously(address, expected, &random::<32>()?).await?.1)
}

/// A channel with no client certificate, to the very peer that gave the attestation.
pub(crate) async fn open_anonymously(
    address: &str,
    expected: &Expectations,
    nonce: &[u8],
) -> Result<(Channel, Attestation), Error> {
    let (stream, tls_key) = tls::connect_anonymously(address).await?;
    // This channel must never dial again: the evidence has to come over the connection above.
    let mut stream = Some(TokioIo::new(stream));
    let once =
        tower::service_fn(move |_| std::future::ready(stream.take().ok_or("connection lost")));
    let channel = endpoint().connect_with_connector(once).await;
    let channel = channel.map_err(|cause| Error::from_transport(&cause))?;

    let mut service =
        AttestationClient::new(channel.clone()).max_decoding_message_size(MAX_EVIDENCE_BYTES);
    let response =
        match service.attest(AttestRequest { nonce: nonce.to_vec(), known_revision: None }).await {
            Ok(response) => response.into_inner(),
            Err(status) => match Error::from(status) {
                unavailable @ Error::Unavailable(_) => return Err(unavailable),
                // Nothing that an unproven peer says may pass for the service's refusal.
                other => {
                    let message = format!("the peer gave no evidence: {other}");
                    return Err(Error::Attestation { rule: "no_evidence", message });
                }
            },
        };
    let attested = kcs_attestation::verify(
        &response.statement,
        &response.evidence,
        &response.certificates,
        &Session { nonce, tls_key: tls_key.0 },
        expected,
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
    )?;
    Ok((channel, Attestation { attested, response }))
}

/// The connector supplies the TLS, so tonic is told of none.
fn endpoint() -> Endpoint {
    Endpoint::from_static("http://kcs.internal")
}

pub(crate) async fn within<T>(
    config: &Config,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    let Config { endpoint, timeout_seconds, .. } = config;
    let finished = tokio::time::timeout(Duration::from_secs((*timeout_seconds).into()), work).await;
    finished.map_err(|_| {
        Error::Unavailable(format!("{endpoint} gave no answer in {timeout_seconds} s"))
    })?
}
