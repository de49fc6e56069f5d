//! What the ledger's records add up to.
//!
//! State changes only by applying a record, with the same code in service as at start-up.

mod control;
mod expiring;
mod keys;
mod spending;
mod wallet;

pub(crate) use control::Control;
pub(crate) use keys::{AgentKey, Recipient, Vault};
pub(crate) use spending::{MandateState, stored_amount};
pub(crate) use wallet::{Answer, Wallet, WalletId};

use std::collections::HashMap;

use kcs_formats::{Digest, UnixTime};
use kcs_proto::ledger::{Record, change, record};

use crate::Fault;

/// The wallets of one log.
#[derive(Default)]
pub(crate) struct Shard {
    pub(crate) wallets: HashMap<WalletId, Wallet>,
}

impl Shard {
    pub(crate) fn apply(&mut self, record: Record) -> Result<(), Inapplicable> {
        let operation = match record.body {
            Some(record::Body::Started(_)) => return Ok(()),
            Some(record::Body::Operation(operation)) => operation,
            _ => return Err(Inapplicable),
        };
        let (id, time) = (WalletId(digest(&operation.wallet)?), UnixTime(record.time));
        let change = operation.change.as_ref().and_then(|change| change.kind.as_ref());
        if let Some(change::Kind::WalletCreated(created)) = change {
            let owner = digest(&created.owner)?;
            let wallet = Wallet::new(id, &operation.tenant, &created.user_id, owner, time);
            self.wallets.insert(id, wallet);
        }
        self.wallets.get_mut(&id).ok_or(Inapplicable)?.apply(operation, time)
    }
}

/// A record is of an unknown kind, or does not fit the state before it.
#[derive(Debug)]
pub(crate) struct Inapplicable;

impl From<Inapplicable> for Fault {
    fn from(_: Inapplicable) -> Self {
        Self::Unreadable("a record")
    }
}

fn digest(bytes: &[u8]) -> Result<Digest, Inapplicable> {
    Digest::from_slice(bytes).ok_or(Inapplicable)
}
