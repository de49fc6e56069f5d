//! The calls of `kcs.v1.Operations` that a caller makes. Orders go through a `Console`.

use std::collections::BTreeMap;

use kcs_proto::v1;
use kcs_proto::v1::operations_client::OperationsClient;
use tonic::Streaming;

use crate::channel::within;
use crate::{Client, Error};

impl Client {
    /// How the deployment stands.
    pub async fn status(&self) -> Result<v1::GetStatusResponse, Error> {
        self.unary("/kcs.v1.Operations/GetStatus", v1::GetStatusRequest {}).await
    }

    /// The files of the bundle in force, by path.
    pub async fn policy(&self) -> Result<BTreeMap<String, String>, Error> {
        let response: v1::GetPolicyResponse =
            self.unary("/kcs.v1.Operations/GetPolicy", v1::GetPolicyRequest {}).await?;
        Ok(response.files)
    }

    /// Starts an encrypted backup. The file is the chunks, one after another.
    pub async fn backup(&self) -> Result<Download<v1::BackupResponse>, Error> {
        let mut service = OperationsClient::new(self.channel.clone());
        let start = async { Ok(service.backup(v1::BackupRequest {}).await?.into_inner()) };
        within(&self.trust.config, start).await.map(Download)
    }

    /// Starts an export of the tenant's audit trail, in JSON Lines.
    pub async fn export_audit(&self) -> Result<Download<v1::ExportAuditResponse>, Error> {
        let mut service = OperationsClient::new(self.channel.clone());
        let start =
            async { Ok(service.export_audit(v1::ExportAuditRequest {}).await?.into_inner()) };
        within(&self.trust.config, start).await.map(Download)
    }
}

/// A long answer. It has no deadline, and after an error it must be started anew.
pub struct Download<T>(Streaming<T>);

impl<T> Download<T> {
    /// The next piece, or nothing at the end.
    pub async fn next(&mut self) -> Result<Option<T>, Error> {
        Ok(self.0.message().await?)
    }
}
