//! gRPC as a client in any language does it: ordinary TLS under the CA that `kcs attest` wrote.

use std::sync::Arc;

use hyper_util::rt::TokioIo;
use rustls::client::WantsClientCert;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ConfigBuilder, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};
use tonic_types::StatusExt;

use crate::support::dev::Dev;

/// A channel of the development caller.
pub(super) async fn channel(dev: &Dev) -> Channel {
    let config = dev.config();
    let chain = vec![CertificateDer::from_pem_file(config.certificate).unwrap()];
    let key = PrivateKeyDer::from_pem_file(config.private_key).unwrap();
    let tls = trusting_the_service(dev);
    connect(config.endpoint, tls.with_client_auth_cert(chain, key).unwrap()).await
}

/// A channel with no client certificate.
pub(super) async fn anonymous_channel(dev: &Dev) -> Channel {
    let tls = trusting_the_service(dev);
    connect(dev.config().endpoint, tls.with_no_client_auth()).await
}

pub(super) fn trusting_the_service(dev: &Dev) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    let builder = ClientConfig::builder_with_provider(provider());
    builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(service_ca(dev))
}

pub(super) fn provider() -> Arc<CryptoProvider> {
    aws_lc_rs::default_provider().into()
}

pub(super) fn service_ca(dev: &Dev) -> RootCertStore {
    dev.kcs("attest --write-ca ca.pem").exits(0);
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(dev.path("ca.pem")).unwrap()).unwrap();
    roots
}

#[track_caller]
pub(super) fn assert_status(status: &Status, code: Code, reason: &str, rule: &str) {
    let info = status.get_details_error_info().unwrap_or_else(|| panic!("{status:?}"));
    assert_eq!(status.code(), code, "{status:?}");
    assert_eq!([&info.domain, &info.reason, &info.metadata["rule"]], ["kcs.v1", reason, rule]);
}

async fn connect(address: String, mut tls: ClientConfig) -> Channel {
    tls.alpn_protocols = vec![b"h2".to_vec()];
    let tls = TlsConnector::from(Arc::new(tls));
    let dial = tower::service_fn(move |_| {
        let (tls, address) = (tls.clone(), address.clone());
        async move {
            let socket = TcpStream::connect(address).await?;
            tls.connect("kcs.internal".try_into().unwrap(), socket).await.map(TokioIo::new)
        }
    });
    Endpoint::from_static("http://kcs.internal").connect_with_connector(dial).await.unwrap()
}
