//! The only writer of the ledger: store a batch, anchor it, and only then let its replies go.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use kcs_formats::{Digest, UnixTime};
use kcs_governance::receipt::Records;
use kcs_proto::ledger::{Epoch, StoredReply};
use kcs_proto::link::{Reply, Secret};
use kcs_proto::v1::Receipt;
use prost::Message;
use tokio::sync::{Notify, oneshot, watch};

use super::backend::{Backend, Blobs};
use super::journal::{Additions, Batch, Journal, KeptReply, Waiter};
use super::log::Log;
use super::{CONTROL_LOG, LOG_CIPHER, REPLY_CIPHER};
use crate::Fault;
use crate::clock::Clock;
use crate::keys::{Cipher, KeyError, ReceiptKey, RootKeys, Secrets};

/// A rotation goes on beside ordinary work, and adds only a few milliseconds to each commit.
const REWRAPS_PER_COMMIT: usize = 256;

/// When it is dropped, nothing more is ever released.
pub(crate) struct Committer {
    pub(super) journal: Arc<Journal>,
    committed: watch::Sender<u64>,
    logs: BTreeMap<u32, Log>,
    keys: CommitKeys,
    secrets: Arc<Secrets>,
    to_rewrap: Vec<Digest>,
    backend: Backend,
    clock: Arc<Clock>,
}

impl Committer {
    pub(super) fn new(
        logs: Vec<Log>,
        keys: CommitKeys,
        secrets: Arc<Secrets>,
        backend: Backend,
        clock: Arc<Clock>,
    ) -> Self {
        let (committed, receiver) = watch::channel(0);
        let journal = Arc::new(Journal {
            open: Mutex::new(Batch::numbered(1)),
            wake: Notify::new(),
            committed: receiver,
            anchors: Mutex::default(),
            keys_to_rewrap: AtomicUsize::new(0),
        });
        let (logs, to_rewrap) =
            (logs.into_iter().map(|log| (log.id, log)).collect(), keys.stale(&secrets));
        Self { journal, committed, logs, keys, secrets, to_rewrap, backend, clock }
    }

    /// Stops at the first failure, since memory is then ahead of the store.
    pub(crate) async fn run(mut self) -> Result<Infallible, Fault> {
        loop {
            if self.to_rewrap.is_empty() {
                self.journal.wake.notified().await;
            }
            self.commit().await?;
        }
    }

    pub(crate) async fn commit(&mut self) -> Result<(), Fault> {
        let Some(mut batch) = self.close_batch()? else { return Ok(()) };
        if let Some(keys) = batch.new_keys {
            (self.to_rewrap, self.keys) = (keys.stale(&self.secrets), keys);
        }
        let rewrapped = self.rewrap_some()?;
        if batch.logs.is_empty() {
            // Even a write with no records must fail if another enclave has taken over.
            batch.logs.insert(CONTROL_LOG, Additions::default());
        }

        let now = self.clock.now();
        let stored = |(address, wrapped): &(Digest, Vec<u8>)| Secret {
            address: address.0.to_vec(),
            wrapped: wrapped.clone(),
        };
        let mut blobs = Blobs {
            roots: batch.roots,
            secrets: batch.secrets.iter().chain(&rewrapped).map(stored).collect(),
            dropped_secrets: batch.dropped_secrets.iter().map(|at| at.0.to_vec()).collect(),
            time: now.0,
            ..Blobs::default()
        };
        let (mut swaps, mut receipts) = (Vec::new(), Vec::new());
        for (id, mut additions) in batch.logs {
            let log = self.logs.get_mut(&id).ok_or_else(|| Fault::internal("no such log"))?;
            if let Some(snapshot) = additions.snapshot.take() {
                blobs.drop_chunks_before.insert(id, snapshot.sequence);
                log.snapshot = Some(snapshot);
            }
            if !additions.records.is_empty() {
                receipts.extend(self.keys.extend(log, additions, now, &mut blobs)?);
            }
            swaps.push(log.anchor(&self.keys.log, now)?);
        }
        self.backend.store.append(blobs).await?;
        self.backend.anchor.swap(swaps.clone()).await?;

        let mut anchors = self.journal.anchors.lock().map_err(Fault::internal)?;
        anchors.extend(swaps.into_iter().map(|swap| (swap.log, swap.replacement)));
        let mut secrets = self.secrets.write();
        secrets.extend(rewrapped);
        batch.dropped_secrets.iter().for_each(|address| _ = secrets.remove(address));
        self.journal.keys_to_rewrap.store(self.to_rewrap.len(), Ordering::Relaxed);
        self.committed.send_replace(batch.number);
        receipts.into_iter().for_each(|(sender, receipt)| _ = sender.send(receipt));
        Ok(())
    }

    fn close_batch(&self) -> Result<Option<Batch>, Fault> {
        let mut open = self.journal.open.lock().map_err(Fault::internal)?;
        let next = Batch::numbered(open.number + 1);
        let idle = open.logs.is_empty() && self.to_rewrap.is_empty();
        Ok((!idle).then(|| std::mem::replace(&mut *open, next)))
    }

    fn rewrap_some(&mut self) -> Result<Vec<(Digest, Vec<u8>)>, KeyError> {
        let next =
            self.to_rewrap.split_off(self.to_rewrap.len().saturating_sub(REWRAPS_PER_COMMIT));
        let secrets = self.secrets.read();
        let still_there = next.into_iter().filter_map(|at| Some((at, secrets.get(&at)?)));
        still_there.map(|(at, blob)| Ok((at, self.keys.roots.rewrap(at, blob)?))).collect()
    }
}

/// What commits are encrypted and signed with.
pub(crate) struct CommitKeys {
    roots: Arc<RootKeys>,
    log: Cipher,
    replies: Cipher,
    receipts: ReceiptKey,
    epoch: u64,
}

impl CommitKeys {
    pub(crate) fn new(roots: Arc<RootKeys>, epoch: &Epoch) -> Result<Self, KeyError> {
        Ok(Self {
            log: roots.cipher(LOG_CIPHER, roots.generation())?,
            replies: roots.cipher(REPLY_CIPHER, roots.generation())?,
            receipts: roots.receipt_key(epoch.generation)?,
            epoch: epoch.number,
            roots,
        })
    }

    /// Adds one entry and its replies to `blobs`. One signature serves all its receipts.
    fn extend(
        &self,
        log: &mut Log,
        Additions { records, waiters, .. }: Additions,
        now: UnixTime,
        blobs: &mut Blobs,
    ) -> Result<Vec<(oneshot::Sender<Receipt>, Receipt)>, Fault> {
        let tree = Records::new(&records);
        let (entry, header) = log.extend(&self.log, &records, tree.root(), self.epoch, now)?;
        blobs.entries.push(entry);
        let (signature, mut receipts) = (self.receipts.sign(&header), Vec::new());
        for Waiter { index, sender, kept } in waiters {
            let receipt = tree.receipt(index, &header, &signature);
            let receipt = receipt.ok_or_else(|| Fault::internal("no such record"))?;
            if let Some(KeptReply { id, keep_until, reply }) = kept {
                let stored = StoredReply { reply, receipt: Some(receipt.clone()) };
                let ciphertext = self.replies.seal(&id, stored.encode_to_vec())?;
                blobs.replies.push(Reply {
                    keep_until: keep_until.0,
                    id: id.0.to_vec(),
                    ciphertext,
                });
            }
            receipts.push((sender, receipt));
        }
        Ok(receipts)
    }

    fn stale(&self, secrets: &Secrets) -> Vec<Digest> {
        let secrets = secrets.read();
        secrets
            .iter()
            .filter(|(_, blob)| !self.roots.is_under_latest(blob))
            .map(|(at, _)| *at)
            .collect()
    }
}
