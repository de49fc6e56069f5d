//! PWMA capabilities, each for a checkout of its own.

use std::sync::Arc;

use anyhow::{Result, bail};
use kcs_client::{Client, Receipt};
use kcs_formats::UnixTime;
use kcs_formats::pwma::{Capability, IssuerKeys};
use kcs_proto::v1::{MintCapabilityRequest, MintCapabilityResponse};
use kcs_proto::{Outcome, WalletResponse};
use prost::Message;

use super::{MERCHANT, RESULT_TAG, SHOP, Work, amount, envelope, pick};
use crate::servers::node::Node;
use crate::wallets::Wallet;
use crate::wire::frame;

pub(crate) struct Capabilities {
    wallets: Arc<[Wallet]>,
    in_use: usize,
    keys: IssuerKeys,
    receipt_key: Vec<u8>,
}

impl Capabilities {
    /// For the first `in_use` of the wallets.
    pub(crate) async fn new(node: &Node, wallets: Arc<[Wallet]>, in_use: usize) -> Result<Self> {
        let published = Client::connect(&node.config).await?.issuer_keys().await?;
        let keys = IssuerKeys::from_jwks(&published.issuer, published.jwks.as_bytes())?;
        let attested = kcs_client::attest(&node.config).await?.attested;
        Ok(Self { wallets, in_use, keys, receipt_key: attested.statement().receipt_key.clone() })
    }
}

impl Work for Capabilities {
    fn request(&self, number: u64) -> Vec<u8> {
        let wallet = self.wallets.get(pick(number, self.in_use));
        frame(&MintCapabilityRequest {
            call: wallet.and_then(|wallet| envelope(&wallet.id, number)),
            mandate: wallet.map(|wallet| wallet.mandate.clone()).unwrap_or_default(),
            action: checkout(number).into(),
            audience: SHOP.to_owned(),
            ..Default::default()
        })
    }

    fn is_done(&self, reply: &[u8]) -> bool {
        reply.starts_with(&[RESULT_TAG])
    }

    fn verify(&self, number: u64, reply: &[u8], at: UnixTime) -> Result<()> {
        let outcome = MintCapabilityResponse::decode(reply)?.into_outcome();
        let Some(Outcome::Done((token, receipt))) = outcome else { bail!("it has no token") };
        Receipt::verify(&receipt, &self.receipt_key)?;
        let capability = Capability::verify(&token.token, &self.keys, at)?;
        capability.check_audience(SHOP)?;
        Ok(capability.check_action(checkout(number).as_bytes())?)
    }
}

fn checkout(number: u64) -> String {
    format!(
        concat!(
            r#"{{"version":"0.2","type":"acp.checkout.complete","acp":{{"#,
            r#""checkout_session_id":"checkout-{}","merchant_id":"{}","#,
            r#""payment_provider":"example-pay","currency":"usd","total_amount_minor":{},"#,
            r#""line_items":[{{"item_id":"atlas","quantity":1}}]}}}}"#,
        ),
        number,
        MERCHANT,
        amount(number),
    )
}
