//! Receipts, as the client hands them out.

use kcs_formats::Refusal;
use kcs_governance::receipt::{self, Facts};
use kcs_proto::v1;
use prost::Message;

use crate::Error;

/// Proof that a call or an order is in the ledger.
#[derive(Clone, Debug)]
pub struct Receipt {
    facts: Facts,
    message: v1::Receipt,
}

impl Receipt {
    /// Checks `message` against the `receipt_key` of an attested statement.
    pub fn verify(message: &v1::Receipt, receipt_key: &[u8]) -> Result<Self, Refusal> {
        Ok(Self { facts: receipt::verify(message, receipt_key)?, message: message.clone() })
    }

    pub(crate) fn read(message: &v1::Receipt) -> Result<Self, Refusal> {
        Ok(Self { facts: receipt::read(message)?, message: message.clone() })
    }

    /// Checks that the enclave, and not whoever passed it on, encrypted this vault key.
    pub fn expect_vault_key(&self, sealed: &v1::SealedVaultKey) -> Result<(), Refusal> {
        receipt::expect_vault_key(&self.message, sealed)
    }

    /// The policy, the deciding rule and the place in the ledger.
    pub fn facts(&self) -> &Facts {
        &self.facts
    }

    /// The `kcs.v1.Receipt` in protobuf, to keep on record.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.message.encode_to_vec()
    }

    /// Not a refusal, which would say that nothing has changed.
    pub(crate) fn unsigned() -> Error {
        let message = "the service says that it is done, but no attested key signed the receipt; \
                       look for it in `kcs audit export` before repeating it";
        Error::Failed(message.to_owned())
    }
}
