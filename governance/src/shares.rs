//! Shamir shares of the root key, each encrypted to one operator.

use blahaj::{Share, Sharks};
use kcs_attestation::Hex;
use kcs_formats::text::quoted;
use kcs_formats::{Digest, Refusal};
use kcs_proto::v1::SignedOrder;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Charter, Inbox, OperatorKey, OperatorSecret, Order, from_json, rejected, to_json};

pub(crate) const SUBMITTED_SHARE: &str = "kcs submitted share";

/// All the shares of one secret. It is safe to publish, and every backup holds it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Dealing {
    deployment: String,
    /// Of the policy under which it was dealt.
    revision: u64,
    threshold: u8,
    shares: Vec<DealtShare>,
}

impl Dealing {
    /// Splits `secret` so that a quorum of the charter, and no fewer, can put it together.
    pub fn deal(secret: &[u8], deployment: &str, charter: &Charter) -> Result<Self, Refusal> {
        let sharks = Sharks(charter.threshold);
        let shares =
            charter.operators.iter().zip(sharks.dealer(secret)).map(|(operator, share)| {
                let share = Zeroizing::new(Vec::from(&share));
                Ok(DealtShare {
                    name: operator.name.clone(),
                    operator: operator.key,
                    sealed: Hex(operator
                        .key
                        .inbox
                        .seal(&dealt_for(deployment, charter.revision), &share)?),
                    commitment: commitment(&share),
                })
            });
        Ok(Self {
            deployment: deployment.to_owned(),
            revision: charter.revision,
            threshold: charter.threshold,
            shares: shares.collect::<Result<_, Refusal>>()?,
        })
    }

    /// Refuses to send these shares anywhere under another deployment's order, or under a policy
    /// from before they were dealt, which may approve a retired image. No share opens if the
    /// dealing lies about either.
    pub(crate) fn expect_fit(&self, order: &Order, charter: &Charter) -> Result<(), Refusal> {
        order.expect_deployment(&self.deployment)?;
        if charter.revision < self.revision {
            let message = format!(
                "the shares are of revision {}, which is later than the order's policy",
                self.revision
            );
            return Err(rejected("revision", message));
        }
        Ok(())
    }

    /// Reads what [`Dealing::to_json`] wrote.
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        from_json("dealing", text)
    }

    /// The dealing as JSON.
    pub fn to_json(&self) -> Result<String, Refusal> {
        to_json(self)
    }

    /// Checks that `operator` can open its share and that the share is whole, without using it.
    pub fn check_share(&self, operator: &OperatorSecret) -> Result<(), Refusal> {
        self.open_share(operator).map(drop)
    }

    /// Puts the secret together from the shares that signers encrypted to `inbox`.
    pub fn recover(
        &self,
        order: &SignedOrder,
        inbox: &Inbox,
    ) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        let mut shares = Vec::new();
        for dealt in &self.shares {
            let operator = dealt.operator.to_string();
            if let Some(entry) = order.signatures.iter().find(|entry| entry.operator == operator) {
                let share = dealt.whole(inbox.open(SUBMITTED_SHARE, &entry.share))?;
                shares.extend(Share::try_from(share.as_slice()));
            }
        }
        Sharks(self.threshold).recover(&shares).map(Zeroizing::new).map_err(|_| {
            let (found, needed) = (shares.len(), self.threshold);
            rejected(
                "quorum",
                format!("the order has {found} of the {needed} shares that it needs"),
            )
        })
    }

    pub(crate) fn open_share(
        &self,
        operator: &OperatorSecret,
    ) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        let dealt = self.shares.iter().find(|dealt| dealt.operator == operator.public());
        let dealt = dealt
            .ok_or_else(|| rejected("foreign_share", "the backup has no share for this key"))?;
        dealt.whole(
            operator.inbox.open(&dealt_for(&self.deployment, self.revision), &dealt.sealed.0),
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct DealtShare {
    name: String,
    operator: OperatorKey,
    sealed: Hex,
    commitment: Hex,
}

impl DealtShare {
    fn whole(&self, share: Option<Zeroizing<Vec<u8>>>) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        share.filter(|share| commitment(share) == self.commitment).ok_or_else(|| {
            let name = quoted(&self.name);
            rejected(
                "share",
                format!("the share of {name} is damaged, or for another enclave or backup"),
            )
        })
    }
}

fn dealt_for(deployment: &str, revision: u64) -> String {
    format!("kcs dealt share of {deployment} at revision {revision}")
}

/// A share has as much entropy as the secret, so its hash gives nothing away.
fn commitment(share: &[u8]) -> Hex {
    Hex(Digest::of_parts("kcs share", &[share]).0.to_vec())
}
