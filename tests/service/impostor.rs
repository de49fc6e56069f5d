//! A host that ends TLS itself, to read what callers send.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use kcs_attestation::Statement;
use kcs_formats::Digest;
use kcs_proto::v1::attestation_client::AttestationClient;
use kcs_proto::v1::attestation_server::{Attestation, AttestationServer};
use kcs_proto::v1::{AttestRequest, AttestResponse};
use rcgen::PublicKeyData;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic::{Request, Response, Status};

use super::harness::failed_check;
use super::stock;
use crate::support::dev::Dev;

#[tokio::test]
async fn a_host_that_swaps_the_tls_key_is_caught() {
    assert_eq!(check_that_stops(Trick::ForwardEvidence).await, "tls_key");
}

#[tokio::test]
async fn a_host_that_steps_in_after_an_honest_attestation_is_caught() {
    assert_eq!(check_that_stops(Trick::TakeSecondConnection).await, "tls_key");
}

#[tokio::test]
async fn a_host_that_replays_evidence_is_caught() {
    assert_eq!(check_that_stops(Trick::ReplayEvidence).await, "nonce");
}

#[tokio::test]
async fn a_host_that_writes_its_own_key_into_the_statement_is_caught() {
    assert_eq!(check_that_stops(Trick::EditStatement).await, "binding");
}

#[tokio::test]
async fn a_host_that_gives_no_evidence_is_caught() {
    assert_eq!(check_that_stops(Trick::WithholdEvidence).await, "no_evidence");
}

#[derive(Clone, Copy, PartialEq)]
enum Trick {
    ForwardEvidence,
    TakeSecondConnection,
    ReplayEvidence,
    EditStatement,
    WithholdEvidence,
}

/// Also proves that the impostor, which asks for the caller's certificate, never sees it.
async fn check_that_stops(trick: Trick) -> &'static str {
    let dev = Dev::start(&[]);
    let (tls, tls_key) = own_tls(&dev);
    let impostor = Impostor { trick, tls_key, enclave: stock::anonymous_channel(&dev).await };
    let grpc = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let grpc_address = grpc.local_addr().unwrap();
    tokio::spawn(Server::builder().serve_with_incoming(AttestationServer::new(impostor), grpc));

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut config = dev.config();
    let genuine =
        std::mem::replace(&mut config.endpoint, listener.local_addr().unwrap().to_string());
    let certificates_seen = Arc::new(AtomicUsize::new(0));
    let seen = certificates_seen.clone();
    tokio::spawn(async move {
        for is_first in [true, false].into_iter().cycle() {
            let (mut caller, _) = listener.accept().await.unwrap();
            if trick == Trick::TakeSecondConnection && is_first {
                let mut enclave = TcpStream::connect(&genuine).await.unwrap();
                tokio::spawn(async move { copy_bidirectional(&mut caller, &mut enclave).await });
            } else if let Ok(mut caller) = tls.accept(caller).await {
                let chain = caller.get_ref().1.peer_certificates().unwrap_or_default();
                seen.fetch_add(chain.len(), Ordering::SeqCst);
                let mut grpc = TcpStream::connect(grpc_address).await.unwrap();
                tokio::spawn(async move { copy_bidirectional(&mut caller, &mut grpc).await });
            }
        }
    });

    let check = failed_check(&config).await;
    assert_eq!(certificates_seen.load(Ordering::SeqCst), 0);
    check
}

fn own_tls(dev: &Dev) -> (TlsAcceptor, Digest) {
    let mut callers = RootCertStore::empty();
    callers.add(CertificateDer::from_pem_file(dev.path("state/caller-ca.pem")).unwrap()).unwrap();
    let callers = WebPkiClientVerifier::builder_with_provider(callers.into(), stock::provider());
    let own = rcgen::generate_simple_self_signed(["kcs.internal".to_owned()]).unwrap();
    let key = PrivateKeyDer::Pkcs8(own.signing_key.serialize_der().into());
    let mut config = ServerConfig::builder_with_provider(stock::provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(callers.allow_unauthenticated().build().unwrap())
        .with_single_cert(vec![own.cert.into()], key)
        .unwrap();
    config.alpn_protocols = vec![b"h2".to_vec()];
    (Arc::new(config).into(), Digest::of(own.signing_key.subject_public_key_info()))
}

struct Impostor {
    trick: Trick,
    tls_key: Digest,
    enclave: Channel,
}

#[tonic::async_trait]
impl Attestation for Impostor {
    async fn attest(
        &self,
        request: Request<AttestRequest>,
    ) -> Result<Response<AttestResponse>, Status> {
        let mut request = request.into_inner();
        match self.trick {
            Trick::WithholdEvidence => return Err(Status::unimplemented("trust me")),
            Trick::ReplayEvidence => request.nonce = b"the nonce of some earlier caller".into(),
            _ => {}
        }
        let mut enclave = AttestationClient::new(self.enclave.clone());
        let mut response = enclave.attest(request).await?.into_inner();
        if self.trick == Trick::EditStatement {
            let mut statement = Statement::parse_unverified(&response.statement).unwrap();
            statement.tls_key = self.tls_key.0;
            response.statement = statement.to_bytes();
        }
        Ok(Response::new(response))
    }
}
