//! Sole use of one wallet, from reading its state to recording a change.

use std::sync::MutexGuard;

use kcs_formats::{Code, Digest, Refusal, UnixTime};
use kcs_proto::ledger::{Answer, Claim, Operation, claim, record};
use prost::Message;

use super::journal::KeptReply;
use super::{CONTROL_LOG, Committing, Ledger, Pending, lock, new_record, stopped};
use crate::keys;
use crate::state::{Control, Inapplicable, Shard, Wallet, WalletId};

/// How long a request id is remembered.
const RETRY_SECONDS: u64 = 15 * 60;

impl Ledger {
    pub(crate) fn expect_here(&self, id: WalletId) -> Result<(), Refusal> {
        self.begin("", id).map(drop)
    }

    pub(crate) fn begin<'a>(
        &'a self,
        tenant: &'a str,
        id: WalletId,
    ) -> Result<Transaction<'a>, Refusal> {
        let [a, b, c, d, ..] = id.0.0;
        let count = u32::try_from(self.shards.len()).map_err(|_| stopped())?;
        let index = u32::from_be_bytes([a, b, c, d]).checked_rem(count).ok_or_else(stopped)?;
        let mut shard = lock(self.shards.get(index as usize).ok_or_else(stopped)?)?;

        // Read under the lock, so that no decision is made at a time before the last sweep.
        let now = self.clock.now();
        if let Some(wallet) = shard.wallets.get_mut(&id) {
            wallet.sweep(now);
        }
        Ok(Transaction { ledger: self, log: index + 1, shard, claim: None, tenant, id, now })
    }
}

/// Dropping it changes nothing.
pub(crate) struct Transaction<'a> {
    ledger: &'a Ledger,
    log: u32,
    shard: MutexGuard<'a, Shard>,
    claim: Option<(Claim, MutexGuard<'a, Control>)>,
    tenant: &'a str,
    id: WalletId,
    now: UnixTime,
}

impl Transaction<'_> {
    pub(crate) fn now(&self) -> UnixTime {
        self.now
    }

    /// The wallet, if it is this tenant's and has not been erased.
    pub(crate) fn wallet(&self) -> Option<&Wallet> {
        self.history().filter(|wallet| !wallet.owners.is_empty())
    }

    /// The wallet, or what its erasure left.
    pub(crate) fn history(&self) -> Option<&Wallet> {
        self.shard.wallets.get(&self.id).filter(|wallet| wallet.tenant == self.tenant)
    }

    pub(crate) fn expect_to_hold(&self, watermark: &[u8], _epoch: u64) -> Result<(), Refusal> {
        match watermark.is_empty() {
            true => Ok(()),
            false => Err(Refusal::new(Code::Unsupported, "watermark", "it cannot be checked")),
        }
    }

    /// Holds `value` back until all that was read here is durable and anchored.
    pub(crate) fn pending<T>(&self, value: T) -> Result<Pending<T>, Refusal> {
        self.ledger.pending(value)
    }

    /// Holds `subject` for this wallet, to be recorded with the operation.
    pub(crate) fn claim(
        &mut self,
        subject: claim::Subject,
        max_wallets: u32,
    ) -> Result<(), Refusal> {
        let (wallet, tenant) = (self.id.as_bytes().to_vec(), self.tenant.to_owned());
        let claim = Claim { wallet, tenant, subject: Some(subject) };
        let control = lock(&self.ledger.control)?;
        control.check(&claim, max_wallets)?;
        self.claim = Some((claim, control));
        Ok(())
    }

    /// Records `operation`. Under a `request_id_hash`, the store keeps `reply` for retries.
    pub(crate) fn commit<T: Message>(
        mut self,
        mut operation: Operation,
        secrets: Vec<(Digest, Vec<u8>)>,
        request_id_hash: Option<Digest>,
        reply: T,
    ) -> Result<Committing<T>, Refusal> {
        let mut kept = None;
        if let Some(request_id_hash) = request_id_hash {
            let (id, keep_until) = (Digest(keys::random()?), self.now.plus(RETRY_SECONDS));
            let reply = reply.encode_to_vec();
            operation.answer = Some(Answer {
                reply_hash: Digest::of(&reply).0.to_vec(),
                request_id_hash: request_id_hash.0.to_vec(),
                reply_id: id.0.to_vec(),
                keep_until: keep_until.0,
            });
            kept = Some(KeptReply { id, keep_until, reply });
        }
        let record = new_record(record::Body::Operation(operation), self.now)?;
        let claim = match self.claim {
            Some((claim, control)) => {
                Some((new_record(record::Body::Claim(claim), self.now)?, control))
            }
            None => None,
        };

        let mut batch = self.ledger.journal.batch()?;
        batch.dropped_secrets.extend(self.shard.apply(record.clone())?);
        self.ledger.add_secrets(&mut batch, secrets);
        let receipt = batch.add_awaited(self.log, &record, kept);
        if let Some((record, mut control)) = claim {
            batch.add(CONTROL_LOG, &record);
            control.apply(record)?;
        }
        Ok(Committing { value: reply, receipt })
    }
}

impl From<Inapplicable> for Refusal {
    fn from(_: Inapplicable) -> Self {
        Self::new(Code::Internal, "ledger", "the operation does not fit the wallet's state")
    }
}
