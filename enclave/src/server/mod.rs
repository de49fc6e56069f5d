//! gRPC over TLS that ends here.

mod attestation;
mod callers;
mod connection;
mod custody;
mod identity;
mod status;

pub(crate) use callers::Caller;
pub(crate) use identity::Identity;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use kcs_proto::socket::Listener;
use kcs_proto::v1::attestation_server::AttestationServer;
use kcs_proto::v1::custody_server::CustodyServer;
use kcs_proto::v1::{DESCRIPTORS, MAX_MESSAGE_BYTES};
use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;

use self::attestation::AttestationService;
use self::connection::Acceptor;
use self::custody::CustodyService;
use crate::{Enclave, Fault};

/// The deadline of a call that sets none, and the longest that one may set.
const MAX_DEADLINE: Duration = Duration::from_secs(30);
const MAX_CALLS_PER_CONNECTION: u32 = 256;
/// A caller's certificate is checked again at least this often.
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(3600);
const PING_INTERVAL: Duration = Duration::from_secs(60);
/// For the services that need no certificate.
const MAX_ANONYMOUS_MESSAGE_BYTES: usize = 4 << 10;

/// Returns the future that serves callers.
pub(crate) async fn serve(
    enclave: Arc<Enclave>,
    listener: Listener,
) -> Result<impl Future<Output = Result<Infallible, Fault>>, Fault> {
    let acceptor = Acceptor::new(&enclave)?;

    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_serving::<AttestationServer<AttestationService>>().await;
    reporter.set_serving::<CustodyServer<CustodyService>>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let reflection_v1 = reflection().build_v1().map_err(Fault::internal)?;
    let reflection_v1alpha = reflection().build_v1alpha().map_err(Fault::internal)?;
    let attestation = AttestationServer::new(AttestationService(enclave.clone()));
    let custody = CustodyServer::new(CustodyService(enclave));

    let router = Server::builder()
        .timeout(MAX_DEADLINE)
        .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
        .max_connection_age(MAX_CONNECTION_AGE)
        .max_connection_age_grace(MAX_DEADLINE)
        .http2_keepalive_interval(Some(PING_INTERVAL))
        .add_service(health.max_decoding_message_size(MAX_ANONYMOUS_MESSAGE_BYTES))
        .add_service(reflection_v1.max_decoding_message_size(MAX_ANONYMOUS_MESSAGE_BYTES))
        .add_service(reflection_v1alpha.max_decoding_message_size(MAX_ANONYMOUS_MESSAGE_BYTES))
        .add_service(attestation.max_decoding_message_size(MAX_ANONYMOUS_MESSAGE_BYTES))
        .add_service(InterceptedService::new(
            custody.max_decoding_message_size(MAX_MESSAGE_BYTES),
            custody::require_caller,
        ));

    Ok(async move {
        let (sender, connections) = mpsc::channel(1);
        let connections = ReceiverStream::new(connections).map(Ok::<_, Infallible>);
        tokio::select! {
            never = acceptor.run(listener, sender) => match never {},
            ended = router.serve_with_incoming(connections) => {
                Err(ended.map_or_else(Fault::internal, |()| Fault::internal("the server stopped")))
            }
        }
    })
}
