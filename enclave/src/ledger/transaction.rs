//! Sole use of one wallet, from reading its state to recording a change.

use std::sync::MutexGuard;

use kcs_formats::{Code, Digest, Refusal, UnixTime};
use kcs_proto::ledger::{Answer, Claim, EntryHeader, Operation, Record, claim, record};
use prost::Message;

use super::holding::Held;
use super::journal::{Batch, KeptReply};
use super::{
    CONTROL_LOG, Committing, Ledger, Pending, Retry, Visit, interrupted, lock, new_record, runs,
};
use crate::state::{Control, Inapplicable, Wallet, WalletId};

/// How long a request id is remembered.
const RETRY_SECONDS: u64 = 15 * 60;

impl Ledger {
    /// The log of the wallet's shard.
    pub(crate) fn log_of(&self, id: WalletId) -> u32 {
        let [a, b, c, d, ..] = id.0.0;
        1 + u32::from_be_bytes([a, b, c, d]).checked_rem(self.shard_count()).unwrap_or_default()
    }

    /// Spares a node the work on a call that it will send on.
    pub(crate) fn expect_here(&self, id: WalletId) -> Result<(), Refusal> {
        if self.store.is_shared() { self.expect_held(self.log_of(id)) } else { Ok(()) }
    }

    pub(crate) fn expect_held(&self, log: u32) -> Result<(), Refusal> {
        self.visit(log).map(drop)
    }

    pub(crate) fn begin<'a>(
        &'a self,
        tenant: &'a str,
        id: WalletId,
    ) -> Result<Transaction<'a>, Refusal> {
        let log = self.log_of(id);
        let mut shard = self.visit(log)?;
        // Read under the lock, so that no decision is made at a time before the last sweep.
        let now = self.clock.now();
        if let Some(wallet) = shard.as_mut().ok_or_else(interrupted)?.state.wallets.wake(id)? {
            wallet.sweep(now);
        }
        Ok(Transaction { ledger: self, log, shard, claim: None, tenant, id, now })
    }

    fn visit(&self, log: u32) -> Result<MutexGuard<'_, Option<Held>>, Refusal> {
        let shard = self.shard(log)?;
        Visit { log, run: shard.as_ref().map(|held| held.run) }.note()?;
        Ok(shard)
    }
}

/// Dropping it changes nothing.
pub(crate) struct Transaction<'a> {
    ledger: &'a Ledger,
    log: u32,
    /// It is never empty.
    shard: MutexGuard<'a, Option<Held>>,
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
        let wallet = self.shard.as_ref()?.state.wallets.awake(self.id);
        wallet.filter(|wallet| wallet.tenant == self.tenant)
    }

    /// The earlier request with this id, if the wallet remembers one.
    pub(crate) fn retry(&self, request_id_hash: Digest) -> Option<Retry> {
        let answer = self.history()?.answer(request_id_hash, self.now)?.clone();
        Some(Retry { wallet: self.id, request_id_hash, answer })
    }

    /// Refuses if the caller has a receipt for an entry that this chain lacks. A restore, which
    /// is meant to lose entries, begins a later `epoch`.
    pub(crate) fn expect_to_hold(&self, watermark: &[u8], epoch: u64) -> Result<(), Refusal> {
        let seen = EntryHeader::decode(watermark).map_err(|_| {
            Refusal::new(Code::Malformed, "watermark", "watermark is no receipt's entry_header")
        })?;
        let is_held =
            |held: &Held| seen.run == held.run || runs::may_hold(&held.earlier_runs, &seen);
        let applies = seen.log == self.log && seen.epoch >= epoch && !seen.run.is_empty();
        if !applies || self.shard.as_ref().is_some_and(is_held) {
            return Ok(());
        }
        let message = format!(
            "the ledger lacks entry {} of log {}, for which the caller has a receipt; the store \
             was rolled back, or this enclave runs on a copy of it",
            seen.sequence, seen.log
        );
        Err(Refusal::new(Code::RolledBack, "watermark", message))
    }

    /// Holds `value` back until all that was read here is durable and anchored.
    pub(crate) fn pending<T>(&self, value: T) -> Result<Pending<T>, Refusal> {
        Ok(Pending { value, barrier: self.ledger.barrier(Some(self.log))? })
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
        let kept = request_id_hash.map(|request_id_hash| {
            let reply = reply.encode_to_vec();
            operation.answer = Some(Answer {
                request_id_hash: request_id_hash.0.to_vec(),
                reply_hash: Digest::of(&reply).0.to_vec(),
                keep_until: self.now.plus(RETRY_SECONDS).0,
                reply_id: Vec::new(),
            });
            reply
        });
        let mut record = new_record(record::Body::Operation(operation), self.now)?;
        let claim = match self.claim {
            Some((claim, control)) => {
                Some((new_record(record::Body::Claim(claim), self.now)?, control))
            }
            None => None,
        };

        self.ledger.expect_ration()?;
        let shard = &mut self.shard.as_mut().ok_or_else(interrupted)?.state;
        let batch = &mut self.ledger.journal.with_room()?.batch;
        let kept = kept.map(|reply| batch.pack(reply, &mut record)).transpose()?;
        let encoded = (record.encode_to_vec(), self.now);
        batch.dropped_secrets.extend(shard.apply(record)?);
        self.ledger.add_secrets(batch, secrets);
        let receipt = batch.add_awaited(self.log, encoded, kept);
        if let Some((record, mut control)) = claim {
            batch.add(CONTROL_LOG, &record);
            batch.changes_control = true;
            control.apply(record)?;
        }
        Ok(Committing { value: reply, receipt })
    }
}

impl Batch {
    /// Finds a pack for `reply`, and names that in the answer of its `record`.
    fn pack(&mut self, reply: Vec<u8>, record: &mut Record) -> Result<KeptReply, Refusal> {
        let Some(record::Body::Operation(operation)) = &mut record.body else {
            return Err(Inapplicable.into());
        };
        let answer = operation.answer.take().ok_or(Inapplicable)?;
        let (pack, id) = self.packs.reserve(&reply, operation, UnixTime(answer.keep_until))?;
        operation.answer = Some(Answer { reply_id: id.as_bytes().into(), ..answer });
        Ok(KeptReply { pack, reply })
    }
}

impl From<Inapplicable> for Refusal {
    fn from(_: Inapplicable) -> Self {
        Self::new(Code::Internal, "ledger", "the operation does not fit the wallet's state")
    }
}
