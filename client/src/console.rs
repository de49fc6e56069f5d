//! The operators' connection, over which orders go.

use kcs_attestation::{Attested, Expectations};
use kcs_governance::Proof;
use kcs_proto::v1::operations_client::OperationsClient;
use kcs_proto::v1::submit_request::Part;
use kcs_proto::v1::{Submission, SubmitRequest, SubmitResponse};
use tokio_stream::{Stream, StreamExt};
use tonic::transport::Channel;

use crate::{Attestation, Error, channel};

/// One attested connection with no client certificate, since an order is its own authority.
pub struct Console {
    channel: Channel,
    attestation: Attestation,
}

impl Console {
    /// Attests the enclave at `endpoint`. To name a blank enclave in an order, expect the deployment
    /// [`NO_DEPLOYMENT`](kcs_governance::NO_DEPLOYMENT), and give the order's id as the nonce.
    pub async fn open(
        endpoint: &str,
        expected: &Expectations,
        nonce: &[u8],
    ) -> Result<Self, Error> {
        let (channel, attestation) = channel::open_anonymously(endpoint, expected, nonce).await?;
        Ok(Self { channel, attestation })
    }

    /// What the enclave proved.
    pub fn attested(&self) -> &Attested {
        &self.attestation.attested
    }

    /// That proof, for an order to carry.
    pub fn proof(&self) -> Proof {
        self.attestation.response.clone().into()
    }

    /// Submits an order. `backup` is the file of a restore, in chunks of at most 1 MiB.
    pub async fn submit(
        &self,
        submission: Submission,
        backup: impl Stream<Item = Vec<u8>> + Send + 'static,
    ) -> Result<SubmitResponse, Error> {
        let parts =
            tokio_stream::once(Part::Submission(submission)).chain(backup.map(Part::BackupChunk));
        let requests = parts.map(|part| SubmitRequest { part: Some(part) });
        Ok(OperationsClient::new(self.channel.clone()).submit(requests).await?.into_inner())
    }
}
