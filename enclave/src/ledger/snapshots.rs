//! Snapshots, which keep the time to start in proportion to a shard's state and not its history.
//!
//! One is built from the store, as at a start, and not from live memory. So it takes no lock, and
//! holds nothing that is not anchored.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use kcs_formats::{Digest, UnixTime};
use kcs_proto::ledger::{Anchor, Snapshot, SnapshotChunk, record};
use kcs_proto::link::{Entry, ReadChunk};
use prost::Message;

use super::backend::{Blobs, Store};
use super::log::open_anchor;
use super::{CONTROL_LOG, LOG_CIPHER, Ledger, LogReader};
use crate::Fault;
use crate::keys::{Cipher, RootKeys};
use crate::state::Shard;

const MIN_RECORDS: u64 = 1000;
/// About one record's size. A snapshot is due when the records after it outweigh it.
const BYTES_PER_RECORD: u64 = 256;
const CHUNK_BYTES: usize = 1 << 20;

impl Ledger {
    pub(crate) async fn keep_snapshots(
        &self,
        roots: impl Fn() -> Arc<RootKeys>,
    ) -> Result<Infallible, Fault> {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            self.take_due_snapshots(&roots, MIN_RECORDS).await?;
            self.settle().await?;
        }
    }

    pub(super) async fn take_due_snapshots(
        &self,
        roots: impl Fn() -> Arc<RootKeys>,
        min_records: u64,
    ) -> Result<(), Fault> {
        // In this order, so that the keys are no older than the anchors.
        let (anchors, ()) = self.anchored(|_| ())?;
        let cipher = Arc::new(roots().cipher(LOG_CIPHER, 1)?);
        for (&log, stored) in anchors.iter().filter(|(log, _)| **log != CONTROL_LOG) {
            let anchor = open_anchor(&cipher, log, stored)?;
            let last = anchor.snapshot.clone().unwrap_or_default();
            if anchor.records.saturating_sub(last.records)
                >= min_records.max(last.bytes / BYTES_PER_RECORD)
            {
                let snapshot = self.build(&cipher, log, anchor).await?;
                self.journal
                    .open
                    .lock()
                    .map_err(Fault::internal)?
                    .logs
                    .entry(log)
                    .or_default()
                    .snapshot = Some(snapshot);
                self.journal.wake.notify_one();
            }
        }
        Ok(())
    }

    async fn build(
        &self,
        cipher: &Arc<Cipher>,
        log: u32,
        anchor: Anchor,
    ) -> Result<Snapshot, Fault> {
        let Anchor { sequence, head, records, .. } = anchor.clone();
        let mut reader = LogReader::new(self.backend.store.clone(), cipher.clone(), log, anchor);
        let (mut shard, mut last_call) = (reader.skip_to_snapshot().await?, 0);
        while let Some(entry) = reader.next().await? {
            entry.replay(|record| {
                if let Some(record::Body::Operation(_)) = record.body {
                    last_call = record.time;
                }
                shard.apply(record).map(drop)
            })?;
        }
        // No later call was decided before this time. The anchor's own may be later than the next's.
        shard.wallets.values_mut().for_each(|wallet| wallet.sweep(UnixTime(last_call)));

        let (state, mut next) = (shard.save(), Vec::new());
        for data in state.chunks(CHUNK_BYTES).rev() {
            let chunk = SnapshotChunk { data: data.to_vec(), next };
            let ciphertext = cipher.seal(&context(), chunk.encode_to_vec())?;
            next = Digest::of(&ciphertext).0.to_vec();
            let chunks = vec![Entry { log, sequence, hash: next.clone(), ciphertext }];
            self.backend.store.import(Blobs { chunks, ..Blobs::default() }, false).await?;
        }
        Ok(Snapshot { sequence, head, records, first_chunk: next, bytes: state.len() as u64 })
    }
}

/// The anchor names the first chunk by its hash, and each chunk the next, so none can be forged.
pub(super) async fn read(
    store: &dyn Store,
    cipher: &Cipher,
    log: u32,
    snapshot: &Snapshot,
) -> Result<Option<Shard>, Fault> {
    let (mut state, mut hash) = (Vec::new(), snapshot.first_chunk.clone());
    while !hash.is_empty() {
        let blob =
            store.chunk(ReadChunk { log, sequence: snapshot.sequence, hash: hash.clone() }).await?;
        let opened = cipher.open(&context(), &blob).ok().filter(|_| hash == Digest::of(&blob).0);
        let Some(chunk) = opened.and_then(|bytes| SnapshotChunk::decode(bytes.as_slice()).ok())
        else {
            return Ok(None);
        };
        state.extend(chunk.data);
        hash = chunk.next;
    }
    Ok(Shard::load(&state).ok())
}

fn context() -> Digest {
    Digest::of_parts("kcs snapshot", &[])
}
