//! Sole use of one wallet, from reading its state to recording a change.

use std::sync::MutexGuard;

use kcs_formats::{Code, Digest, Refusal, UnixTime};
use kcs_proto::ledger::{Answer, Claim, Operation, claim, record};
use kcs_proto::link::Reply;
use prost::Message;

use super::{CONTROL_LOG, Ledger, Pending, lock, new_record, stopped};
use crate::state::{Control, Inapplicable, Shard, Wallet, WalletId};

/// How long a request id is remembered.
const RETRY_SECONDS: u64 = 3600;

impl Ledger {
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

    /// The wallet, if it exists and is this tenant's.
    pub(crate) fn wallet(&self) -> Option<&Wallet> {
        self.shard.wallets.get(&self.id).filter(|wallet| wallet.tenant == self.tenant)
    }

    /// Holds `subject` for this wallet, to be recorded with the operation.
    pub(crate) fn claim(&mut self, subject: claim::Subject) -> Result<(), Refusal> {
        let (wallet, tenant) = (self.id.as_bytes().to_vec(), self.tenant.to_owned());
        let claim = Claim { wallet, tenant, subject: Some(subject) };
        let control = lock(&self.ledger.control)?;
        control.check(&claim)?;
        self.claim = Some((claim, control));
        Ok(())
    }

    /// Records `operation`. Under a `request_id_hash`, the store keeps `reply` for retries.
    pub(crate) fn commit<T: Message>(
        mut self,
        mut operation: Operation,
        request_id_hash: Option<Digest>,
        reply: T,
    ) -> Result<Pending<T>, Refusal> {
        let mut stored_reply = None;
        if let Some(request_id_hash) = request_id_hash {
            let request = Digest::from_slice(&operation.request_hash).ok_or(Inapplicable)?;
            let ciphertext = self.ledger.reply_cipher.seal(&request, reply.encode_to_vec())?;
            let (hash, keep_until) = (Digest::of(&ciphertext), self.now.plus(RETRY_SECONDS).0);
            operation.answer = Some(Answer {
                request_id_hash: request_id_hash.0.to_vec(),
                reply_hash: hash.0.to_vec(),
                keep_until,
            });
            stored_reply = Some(Reply { keep_until, hash: hash.0.to_vec(), ciphertext });
        }
        let record = new_record(record::Body::Operation(operation), self.now)?;
        let encoded = record.encode_to_vec();
        let claim = match self.claim {
            Some((claim, control)) => {
                Some((new_record(record::Body::Claim(claim), self.now)?, control))
            }
            None => None,
        };

        let mut batch = self.ledger.journal.batch()?;
        self.shard.apply(record)?;
        batch.add_record(self.log, encoded);
        if let Some((record, mut control)) = claim {
            batch.add_record(CONTROL_LOG, record.encode_to_vec());
            control.apply(record)?;
        }
        stored_reply.into_iter().for_each(|reply| batch.add_reply(reply));
        drop(batch);
        self.ledger.pending(reply)
    }
}

impl From<Inapplicable> for Refusal {
    fn from(_: Inapplicable) -> Self {
        Self::new(Code::Internal, "ledger", "the operation does not fit the wallet's state")
    }
}
