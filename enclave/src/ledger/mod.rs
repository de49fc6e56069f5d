//! The ledger: encrypted hash chains that are both the state and its audit trail.
//!
//! A record is applied to memory at once, so that the next decision counts it, and is committed
//! with others a moment later. Whatever depends on it is [`Committing`] or [`Pending`] until then.
//!
//! Locks are taken in the order regime, shard, control, journal, secrets, and none is held across an await.

mod backend;
mod committer;
mod control;
mod embedded;
mod journal;
mod log;
mod reader;
mod snapshots;
mod start;
#[cfg(test)]
mod tests;
mod transaction;

pub(crate) use backend::{Backend, Blobs};
pub(crate) use committer::{CommitKeys, Committer};
pub(crate) use control::Amendment;
pub(crate) use embedded::embedded;
pub(crate) use reader::LogReader;
pub(crate) use start::Start;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use kcs_attestation::Freshness;
use kcs_formats::{Code, Digest, Refusal, UnixTime};
use kcs_proto::ledger::{Record, StoredReply, record};
use kcs_proto::link::ReadReply;
use kcs_proto::v1::Receipt;
use prost::Message;
use tokio::sync::oneshot;

use self::journal::{Barrier, Batch, Journal};
use crate::Fault;
use crate::clock::Clock;
use crate::keys::{self, KeyError, RootKeys, Secrets};
use crate::state::{Answer, Control, Shard, Wallet, WalletId};

/// The rule of the refusal for a wallet whose shard this node does not hold.
pub(crate) const ELSEWHERE: &str = "shard";

const CONTROL_LOG: u32 = 0;
const LOG_CIPHER: &str = "ledger";
const REPLY_CIPHER: &str = "replies";

pub(crate) struct Ledger {
    pub(crate) secrets: Arc<Secrets>,
    control: Mutex<Control>,
    shards: Vec<Mutex<Shard>>,
    journal: Arc<Journal>,
    backend: Backend,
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

    /// Waits until every record so far is durable and anchored.
    pub(crate) async fn settle(&self) -> Result<(), Refusal> {
        self.journal.barrier()?.pass().await
    }

    /// The reply that an earlier request got, or is about to get.
    pub(crate) async fn earlier_reply<T: Message + Default>(
        &self,
        answer: Pending<Answer>,
        roots: impl FnOnce() -> Arc<RootKeys>,
    ) -> Result<Recorded<(T, Receipt)>, Refusal> {
        let answer = answer.recorded().await?.release();
        let address = ReadReply { keep_until: answer.keep_until.0, id: answer.reply_id.0.to_vec() };
        let blob = self.backend.store.reply(address).await.map_err(|_| stopped())?;
        let cipher = roots().cipher(REPLY_CIPHER, 1)?;
        let open = || {
            let stored =
                StoredReply::decode(cipher.open(&answer.reply_id, &blob).ok()?.as_slice()).ok()?;
            // The cipher alone is not enough: a retired image knows the earlier keys.
            let reply =
                Some(stored.reply).filter(|reply| Digest::of(reply) == answer.reply_hash)?;
            Some(Recorded((T::decode(reply.as_slice()).ok()?, stored.receipt?)))
        };
        open().ok_or_else(|| {
            let message = "the request was carried out, but the store has lost its reply";
            Refusal::new(Code::Internal, "stored_reply", message)
        })
    }

    /// When the last token that this issuer key signed expires.
    pub(crate) fn last_expiry(&self, kid: &str) -> Result<UnixTime, Refusal> {
        self.shards.iter().try_fold(UnixTime::default(), |last, shard| {
            Ok(lock(shard)?.last_expiry.get(kid).map_or(last, |&here| here.max(last)))
        })
    }

    pub(crate) fn keys_to_rewrap(&self) -> usize {
        self.journal.keys_to_rewrap.load(Ordering::Relaxed)
    }

    /// The anchors of the last commit, and what `read` takes from the secrets at that moment.
    pub(crate) fn anchored<T>(
        &self,
        read: impl FnOnce(&Secrets) -> T,
    ) -> Result<(Anchors, T), Refusal> {
        let anchors = lock(&self.journal.anchors)?;
        Ok((anchors.clone(), read(&self.secrets)))
    }

    /// A reader for each log, up to its anchor.
    pub(crate) fn readers(
        &self,
        anchors: &Anchors,
        roots: &RootKeys,
    ) -> Result<Vec<LogReader>, Fault> {
        let cipher = Arc::new(roots.cipher(LOG_CIPHER, 1)?);
        let reader = |(&id, stored): (&u32, &Vec<u8>)| {
            let anchor = log::open_anchor(&cipher, id, stored)?;
            Ok(LogReader::new(self.backend.store.clone(), cipher.clone(), id, anchor))
        };
        anchors.iter().map(reader).collect()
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

    fn add_secrets(&self, batch: &mut Batch, secrets: Vec<(Digest, Vec<u8>)>) {
        if !secrets.is_empty() {
            self.secrets.write().extend(secrets.iter().cloned());
            batch.secrets.extend(secrets);
        }
    }

    fn pending<T>(&self, value: T) -> Result<Pending<T>, Refusal> {
        Ok(Pending { value, barrier: self.journal.barrier()? })
    }
}

/// By log, as stored.
pub(crate) type Anchors = BTreeMap<u32, Vec<u8>>;

/// The result of a record that is on its way to the store. It can only be waited for.
#[must_use]
pub(crate) struct Committing<T> {
    value: T,
    receipt: oneshot::Receiver<Receipt>,
}

impl<T> Committing<T> {
    pub(crate) async fn recorded(self) -> Result<Recorded<(T, Receipt)>, Refusal> {
        let receipt = self.receipt.await.map_err(|_| stopped())?;
        Ok(Recorded((self.value, receipt)))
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

fn new_record(body: record::Body, time: UnixTime) -> Result<Record, KeyError> {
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
