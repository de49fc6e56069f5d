//! Group commit: records gather in one batch while the batch before is being stored.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::{Mutex, MutexGuard};

use kcs_formats::{Code, Digest, Refusal, UnixTime};
use kcs_proto::frame;
use kcs_proto::ledger::{Record, Snapshot};
use kcs_proto::v1::Receipt;
use prost::Message;
use tokio::sync::{Notify, oneshot, watch};

use super::{CommitKeys, lock, stopped};

/// Leaves room in a frame for the receipts, and for the last operation that got in.
const MAX_WAITING_BYTES: usize = frame::MAX_BATCH_BYTES / 8;

/// What operations and the committer share.
pub(super) struct Journal {
    pub(super) open: Mutex<Batch>,
    pub(super) wake: Notify,
    /// The number of the last batch that is durable and anchored.
    pub(super) committed: watch::Receiver<u64>,
    /// By log, as stored. Secrets are dropped under this lock, so a backup sees both at one moment.
    pub(super) anchors: Mutex<BTreeMap<u32, Vec<u8>>>,
    pub(super) keys_to_rewrap: AtomicUsize,
}

impl Journal {
    /// The batch that the next records will join. It refuses while the store is not keeping up.
    pub(super) fn batch(&self) -> Result<MutexGuard<'_, Batch>, Refusal> {
        let batch = lock(&self.open)?;
        if batch.bytes > MAX_WAITING_BYTES {
            let message = "the store is not keeping up; retry with the same request id";
            return Err(Refusal::new(Code::Unavailable, "backlog", message));
        }
        self.wake.notify_one();
        Ok(batch)
    }

    /// Passes when every record added so far is durable and anchored.
    pub(super) fn barrier(&self) -> Result<Barrier, Refusal> {
        let open = lock(&self.open)?;
        let batch = open.number - u64::from(open.logs.is_empty());
        Ok(Barrier { batch, committed: self.committed.clone() })
    }
}

#[derive(Default)]
pub(super) struct Batch {
    pub(super) number: u64,
    pub(super) logs: BTreeMap<u32, Additions>,
    pub(super) secrets: Vec<(Digest, Vec<u8>)>,
    pub(super) dropped_secrets: Vec<Digest>,
    /// Empty if the stored root keys stay as they are.
    pub(super) roots: Vec<u8>,
    /// They take over with this batch, which also stores the root key that they come from.
    pub(super) new_keys: Option<CommitKeys>,
    bytes: usize,
}

impl Batch {
    pub(super) fn numbered(number: u64) -> Self {
        Self { number, ..Self::default() }
    }

    pub(super) fn add(&mut self, log: u32, record: &Record) {
        self.bytes += record.encoded_len();
        self.logs.entry(log).or_default().records.push(record.encode_to_vec());
    }

    /// Adds a record whose receipt is wanted.
    pub(super) fn add_awaited(
        &mut self,
        log: u32,
        record: &Record,
        kept: Option<KeptReply>,
    ) -> oneshot::Receiver<Receipt> {
        let (sender, receiver) = oneshot::channel();
        self.bytes += kept.as_ref().map_or(0, |kept| kept.reply.len());
        let Additions { records, waiters, .. } = self.logs.entry(log).or_default();
        waiters.push(Waiter { index: records.len(), sender, kept });
        self.add(log, record);
        receiver
    }
}

/// What a batch adds to one log.
#[derive(Default)]
pub(super) struct Additions {
    pub(super) records: Vec<Vec<u8>>,
    pub(super) waiters: Vec<Waiter>,
    /// A stored snapshot, for the anchor to name.
    pub(super) snapshot: Option<Snapshot>,
}

pub(super) struct Waiter {
    pub(super) index: usize,
    pub(super) sender: oneshot::Sender<Receipt>,
    pub(super) kept: Option<KeptReply>,
}

/// A reply for the store to keep, together with its receipt.
pub(super) struct KeptReply {
    pub(super) id: Digest,
    pub(super) keep_until: UnixTime,
    pub(super) reply: Vec<u8>,
}

pub(super) struct Barrier {
    batch: u64,
    committed: watch::Receiver<u64>,
}

impl Barrier {
    pub(super) async fn pass(mut self) -> Result<(), Refusal> {
        let reached = self.committed.wait_for(|&committed| committed >= self.batch).await;
        reached.map(drop).map_err(|_| stopped())
    }
}
