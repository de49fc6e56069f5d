//! Group commit: records gather in one batch while the batch before is being stored.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};

use kcs_formats::{Code, Refusal};
use kcs_proto::frame;
use kcs_proto::link::Reply;
use tokio::sync::{Notify, watch};

use super::backend::{Backend, Blobs};
use super::log::Log;
use super::{lock, stopped};
use crate::Fault;
use crate::clock::Clock;
use crate::keys::Cipher;

/// Leaves room in a frame for the operations that are past this check when it starts to fail.
const MAX_WAITING_BYTES: usize = frame::MAX_BATCH_BYTES / 4;

/// The side of group commit that operations see.
pub(super) struct Journal {
    open: Mutex<Batch>,
    wake: Notify,
    committed: watch::Receiver<u64>,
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
        let batch = open.number - u64::from(open.records.is_empty());
        Ok(Barrier { batch, committed: self.committed.clone() })
    }
}

#[derive(Default)]
pub(super) struct Batch {
    number: u64,
    /// By log.
    records: BTreeMap<u32, Vec<Vec<u8>>>,
    blobs: Blobs,
    bytes: usize,
}

impl Batch {
    pub(super) fn add_record(&mut self, log: u32, record: Vec<u8>) {
        self.bytes += record.len();
        self.records.entry(log).or_default().push(record);
    }

    pub(super) fn add_reply(&mut self, reply: Reply) {
        self.bytes += reply.ciphertext.len();
        self.blobs.replies.push(reply);
    }

    pub(super) fn add_sealed_root(&mut self, sealed_root: Vec<u8>) {
        self.blobs.sealed_root = sealed_root;
    }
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

/// The only writer of the ledger. When it is dropped, nothing more is ever released.
pub(crate) struct Committer {
    journal: Arc<Journal>,
    committed: watch::Sender<u64>,
    logs: BTreeMap<u32, Log>,
    backend: Backend,
    cipher: Cipher,
    clock: Arc<Clock>,
}

impl Committer {
    pub(super) fn new(logs: Vec<Log>, backend: Backend, cipher: Cipher, clock: Arc<Clock>) -> Self {
        let (committed, receiver) = watch::channel(0);
        let open = Mutex::new(Batch { number: 1, ..Batch::default() });
        let journal = Arc::new(Journal { open, wake: Notify::new(), committed: receiver });
        let logs = logs.into_iter().map(|log| (log.id, log)).collect();
        Self { journal, committed, logs, backend, cipher, clock }
    }

    pub(super) fn journal(&self) -> Arc<Journal> {
        self.journal.clone()
    }

    /// Stops at the first failure, since memory is then ahead of the store.
    pub(crate) async fn run(mut self) -> Result<Infallible, Fault> {
        loop {
            self.journal.wake.notified().await;
            self.commit().await?;
        }
    }

    /// Stores the open batch, then anchors it, and only then lets its replies go.
    pub(super) async fn commit(&mut self) -> Result<(), Fault> {
        let Some(Batch { number, records, mut blobs, .. }) = self.close_batch()? else {
            return Ok(());
        };
        let (now, mut swaps) = (self.clock.now(), Vec::new());
        for (id, records) in records {
            let log = self.logs.get_mut(&id).ok_or_else(|| Fault::internal("no such log"))?;
            blobs.entries.push(log.extend(&self.cipher, records, now)?);
            swaps.push(log.anchor(&self.cipher, now)?);
        }
        self.backend.store.append(Blobs { time: now.0, ..blobs }).await?;
        self.backend.anchor.swap(swaps).await?;
        self.committed.send_replace(number);
        Ok(())
    }

    fn close_batch(&self) -> Result<Option<Batch>, Fault> {
        let mut open = self.journal.open.lock().map_err(Fault::internal)?;
        let next = Batch { number: open.number + 1, ..Batch::default() };
        Ok((!open.records.is_empty()).then(|| std::mem::replace(&mut *open, next)))
    }
}
