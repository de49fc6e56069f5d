//! The ledger: encrypted hash chains that are both the state and its audit trail.
//!
//! A record is applied to memory at once, so that the next decision counts it, and is committed
//! with others a moment later. Whatever depends on it is [`Pending`] until then.
//!
//! Locks are taken in the order shard, control, journal, and none is held across an await.

mod backend;
mod embedded;
mod journal;
mod log;
mod recovery;
mod start;
#[cfg(test)]
mod tests;
mod transaction;

pub(crate) use embedded::embedded;
pub(crate) use journal::Committer;
pub(crate) use start::Start;

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use kcs_attestation::Freshness;
use kcs_formats::{Code, Digest, Refusal, UnixTime};
use kcs_proto::ledger::{Record, record};
use kcs_proto::link::ReadReply;
use prost::Message;

use self::backend::Backend;
use self::journal::{Barrier, Journal};
use crate::Fault;
use crate::clock::Clock;
use crate::keys::{self, Cipher, CryptoError};
use crate::state::{Answer, Control, Shard, Wallet, WalletId};

const CONTROL_LOG: u32 = 0;

pub(crate) struct Ledger {
    control: Mutex<Control>,
    shards: Vec<Mutex<Shard>>,
    journal: Arc<Journal>,
    backend: Backend,
    reply_cipher: Cipher,
    clock: Arc<Clock>,
}

impl Ledger {
    pub(crate) fn freshness(&self) -> Freshness {
        self.backend.anchor.freshness()
    }

    pub(crate) fn read_control<T>(
        &self,
        read: impl FnOnce(&Control) -> T,
    ) -> Result<Pending<T>, Refusal> {
        let value = read(&*lock(&self.control)?);
        self.pending(value)
    }

    pub(crate) fn read_wallet<T>(
        &self,
        tenant: &str,
        id: WalletId,
        read: impl FnOnce(&Wallet) -> T,
    ) -> Result<Pending<T>, Refusal> {
        let value = read(self.begin(tenant, id)?.wallet().ok_or_else(WalletId::not_found)?);
        self.pending(value)
    }

    /// The reply that an earlier request got, or is about to get.
    pub(crate) async fn earlier_reply<T: Message + Default>(
        &self,
        answer: Answer,
    ) -> Result<Recorded<T>, Refusal> {
        self.journal.barrier()?.pass().await?;
        let address =
            ReadReply { keep_until: answer.keep_until.0, hash: answer.reply_hash.0.to_vec() };
        let blob = self.backend.store.reply(address).await.map_err(|_| stopped())?;
        let reply = Some(blob)
            .filter(|blob| Digest::of(blob) == answer.reply_hash)
            .and_then(|blob| self.reply_cipher.open(&answer.request_hash, &blob).ok())
            .and_then(|reply| T::decode(reply.as_slice()).ok());
        reply.map(Recorded).ok_or_else(|| {
            let message = "the request was carried out, but the store has lost its reply";
            Refusal::new(Code::Internal, "stored_reply", message)
        })
    }

    /// Drops expired entries of wallets that nobody is using, one shard each second.
    pub(crate) async fn sweep(&self) -> Result<Infallible, Fault> {
        loop {
            for shard in &self.shards {
                tokio::time::sleep(Duration::from_secs(1)).await;
                let mut shard = shard.lock().map_err(Fault::internal)?;
                let now = self.clock.now();
                shard.wallets.values_mut().for_each(|wallet| wallet.sweep(now));
            }
        }
    }

    fn pending<T>(&self, value: T) -> Result<Pending<T>, Refusal> {
        Ok(Pending { value, barrier: self.journal.barrier()? })
    }
}

/// A value that rests on records that may not be durable yet. It can only be waited for.
#[must_use]
pub(crate) struct Pending<T> {
    value: T,
    barrier: Barrier,
}

impl<T> Pending<T> {
    pub(crate) async fn recorded(self) -> Result<Recorded<T>, Refusal> {
        self.barrier.pass().await?;
        Ok(Recorded(self.value))
    }
}

/// A value that may leave the enclave: all that it rests on is durable and anchored.
pub(crate) struct Recorded<T>(T);

impl<T> Recorded<T> {
    pub(crate) fn release(self) -> T {
        self.0
    }
}

fn new_record(body: record::Body, time: UnixTime) -> Result<Record, CryptoError> {
    Ok(Record { salt: keys::random::<16>()?.to_vec(), time: time.0, body: Some(body) })
}

/// State behind a poisoned lock may be half changed, so it is never used again.
fn lock<T>(mutex: &Mutex<T>) -> Result<MutexGuard<'_, T>, Refusal> {
    mutex.lock().map_err(|_| stopped())
}

fn stopped() -> Refusal {
    let message = "the ledger has stopped; retry with the same request id";
    Refusal::new(Code::Unavailable, "ledger", message)
}
