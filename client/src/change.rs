//! The road of every call that changes a wallet: a watermark goes out, and a receipt comes back.

use std::sync::atomic::{AtomicBool, Ordering};

use kcs_formats::Code;
use kcs_formats::text::printable;
use kcs_proto::v1;
use prost::Message;
use prost::bytes::Bytes;
use tonic::codegen::http::uri::PathAndQuery;

use crate::client::decode;
use crate::{Client, Error, Receipt};

/// What all such requests have in common.
#[derive(Message)]
pub(crate) struct AnyRequest {
    #[prost(message, optional, tag = "1")]
    pub(crate) call: Option<v1::Call>,
}

/// What all their responses have in common. One that is a challenge has neither field.
#[derive(Message)]
struct AnyResponse {
    #[prost(bytes = "bytes", optional, tag = "2")]
    reply: Option<Bytes>,
    #[prost(message, optional, tag = "3")]
    receipt: Option<v1::Receipt>,
}

impl Client {
    /// Sends an encoded `request`, whose `call` has a request id. A reply has a checked receipt.
    pub(crate) async fn change(
        &self,
        path: PathAndQuery,
        call: &v1::Call,
        request: &[u8],
    ) -> Result<(Bytes, Option<Receipt>), Error> {
        self.change_once(path, &call.wallet_id, request).await.map_err(|cause| match cause {
            Error::Unavailable(cause) => Error::Unavailable(format!(
                "{cause}; the call may have happened, so repeat it only with the request id {}",
                printable(&call.request_id, 128)
            )),
            Error::Refused(refusal) if refusal.code() == Code::RolledBack => {
                match self.trust.watermarks() {
                    Some(watermarks) => watermarks.advise(&refusal),
                    None => refusal.into(),
                }
            }
            other => other,
        })
    }

    async fn change_once(
        &self,
        path: PathAndQuery,
        wallet_id: &str,
        request: &[u8],
    ) -> Result<(Bytes, Option<Receipt>), Error> {
        let carried = AtomicBool::new(false);
        // Each attempt carries the watermark of its own moment. Protobuf merges the two `call`s.
        let marked = || {
            let mut request = request.to_vec();
            if let Some(watermarks) = self.trust.watermarks() {
                let watermark = watermarks.for_wallet(wallet_id)?;
                carried.store(!watermark.is_empty(), Ordering::Relaxed);
                let call = Some(v1::Call { watermark, ..v1::Call::default() });
                request.extend(AnyRequest { call }.encode_to_vec());
            }
            Ok(request)
        };
        let response = self.exchange(path, marked).await?;
        let AnyResponse { reply: Some(_), receipt } = decode(response.clone())? else {
            return Ok((response, None));
        };
        let receipt = receipt.ok_or_else(Receipt::unsigned)?;
        let checked = self.trust.check(&receipt).await?;
        if let Some(watermarks) = self.trust.watermarks() {
            watermarks.advance(&receipt.entry_header, carried.into_inner()).await;
        }
        Ok((response, Some(checked)))
    }
}
