//! The `kcs.v1.Attestation` service.

use std::sync::Arc;

use kcs_attestation::{Statement, binding};
use kcs_formats::{Code, Refusal};
use kcs_proto::v1::attestation_server::Attestation;
use kcs_proto::v1::{AttestRequest, AttestResponse};
use tonic::{Request, Response, Status};

use super::status::status;
use crate::Enclave;

pub(super) struct AttestationService(pub(super) Arc<Enclave>);

#[tonic::async_trait]
impl Attestation for AttestationService {
    async fn attest(
        &self,
        request: Request<AttestRequest>,
    ) -> Result<Response<AttestResponse>, Status> {
        let (enclave, nonce) = (&self.0, request.into_inner().nonce);
        if !(16..=64).contains(&nonce.len()) {
            let message = format!("nonce has {} bytes; it must have 16 to 64", nonce.len());
            return Err(status(Refusal::new(Code::Malformed, "nonce", message)));
        }
        let statement = Statement {
            nonce,
            tls_key: enclave.tls.key_hash.0,
            service_ca: enclave.tls.ca.clone(),
            deployment: enclave.deployment.to_string(),
            epoch: enclave.epoch,
            policy_hash: enclave.policy.hash().to_string(),
            platform: enclave.platform.kind(),
            freshness: enclave.ledger.freshness(),
            time_source: enclave.platform.time_source(),
            receipt_key: Vec::new(),
            subject: String::new(),
        }
        .to_bytes();
        let evidence = enclave.platform.attest(&binding(&statement)).await;
        let evidence = evidence.map_err(|cause| {
            status(Refusal::new(Code::Unavailable, "platform", cause.to_string()))
        })?;
        Ok(Response::new(AttestResponse {
            statement,
            evidence: evidence.document,
            certificates: evidence.certificates,
        }))
    }
}
