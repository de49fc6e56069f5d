//! The three ways to a [`Ledger`]: empty, from the store, or from a backup in the store.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use kcs_formats::{Digest, UnixTime};
use kcs_proto::ledger::{Epoch, Record};

use super::backend::Backend;
use super::log::{Log, open_anchor, open_entry};
use super::{CONTROL_LOG, CommitKeys, Committer, LOG_CIPHER, Ledger, LogReader};
use crate::Fault;
use crate::clock::Clock;
use crate::keys::{self, Cipher, KeyError, RootKeys, Secrets};
use crate::state::{Control, Inapplicable, Shard, Wallet};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// None of its ways commits anything of its own. That is for [`Ledger::take_over`] or a decree.
pub(crate) struct Start {
    pub(crate) roots: Arc<RootKeys>,
    pub(crate) backend: Backend,
    pub(crate) clock: Arc<Clock>,
}

impl Start {
    pub(crate) fn empty(self, shards: u32) -> Result<(Ledger, Committer), Fault> {
        let lineage = keys::random::<32>()?;
        let logs = (CONTROL_LOG..=shards).map(|id| Log::empty(id, &lineage)).collect();
        let shards = (0..shards).map(|_| Shard::default()).collect();
        self.assemble(Control::default(), shards, logs, Secrets::default())
    }

    /// Whatever is missing is a fault, and never a reason to start afresh.
    pub(crate) async fn resume(self) -> Result<(Ledger, Committer), Fault> {
        let anchors = self.backend.anchor.read().await?;
        self.replay(&anchors, Anchors::Stored).await
    }

    pub(crate) async fn restore(
        self,
        anchors: &BTreeMap<u32, Vec<u8>>,
    ) -> Result<(Ledger, Committer), Fault> {
        self.replay(anchors, Anchors::FromBackup).await
    }

    async fn replay(
        self,
        anchors: &BTreeMap<u32, Vec<u8>>,
        origin: Anchors,
    ) -> Result<(Ledger, Committer), Fault> {
        let (mut control, (log, reader)) =
            (Control::default(), self.open_log(CONTROL_LOG, anchors, origin)?);
        let first = self.replay_log(log, reader, origin, |record| control.apply(record)).await?;
        let (lineage, count) = (first.lineage.clone(), control.government.shards);

        let (mut logs, mut shards, mut reported) = (vec![first], Vec::new(), Instant::now());
        for id in 1..=count {
            let (log, mut reader) = self.open_log(id, anchors, origin)?;
            let mut shard = reader.skip_to_snapshot().await?;
            let log = self
                .replay_log(log, reader, origin, |record| shard.apply(record).map(drop))
                .await?;
            if log.lineage != lineage {
                return Err(Fault::Altered { log: id, problem: "is of another lineage" });
            } else if reported.elapsed() > PROGRESS_INTERVAL {
                tracing::info!(done = id, of = count, "replaying the ledger's shards");
                reported = Instant::now();
            }
            logs.push(log);
            shards.push(shard);
        }

        let mut found = self.read_secrets().await?;
        let (secrets, wallets) =
            (Secrets::default(), shards.iter().flat_map(|it| it.wallets.values()));
        for address in wallets.flat_map(Wallet::secrets).chain(control.government.secrets()) {
            let blob = found.remove(&address).filter(|blob| self.roots.is_whole(address, blob));
            secrets.write().insert(address, blob.ok_or(Fault::KeyAltered)?);
        }
        let (ledger, committer) = self.assemble(control, shards, logs, secrets)?;
        // No record names these: a fork's loser or a backup left them.
        ledger.journal.batch()?.dropped_secrets.extend(found.into_keys());
        Ok((ledger, committer))
    }

    /// The end of the log, as its anchor gives it, and a reader that leads there.
    fn open_log(
        &self,
        id: u32,
        anchors: &BTreeMap<u32, Vec<u8>>,
        origin: Anchors,
    ) -> Result<(Log, LogReader), Fault> {
        let stored =
            anchors.get(&id).ok_or(Fault::Altered { log: id, problem: "has no anchor" })?;
        let mut anchor = open_anchor(&self.latest_cipher()?, id, stored)?;
        self.clock.advance_to(UnixTime(anchor.time));
        let mut log = Log {
            sequence: anchor.sequence,
            head: Digest::from_slice(&anchor.head).ok_or(Inapplicable)?,
            records: anchor.records,
            ..Log::empty(id, &anchor.lineage)
        };
        match origin {
            Anchors::Stored => {
                (log.stored_anchor, log.snapshot) = (stored.clone(), anchor.snapshot.clone())
            }
            Anchors::FromBackup => anchor.snapshot = None,
        }
        let cipher = Arc::new(self.roots.cipher(LOG_CIPHER, 1)?);
        Ok((log, LogReader::new(self.backend.store.clone(), cipher, id, anchor)))
    }

    /// The log must end at its anchor, or one entry past it. That entry was stored just before a
    /// crash; it released nothing, but counting it is safe and dropping entries never is.
    async fn replay_log(
        &self,
        mut log: Log,
        mut reader: LogReader,
        origin: Anchors,
        mut apply: impl FnMut(Record) -> Result<(), Inapplicable>,
    ) -> Result<Log, Fault> {
        while let Some(entry) = reader.next().await? {
            entry.replay(&mut apply)?;
        }
        if let Anchors::Stored = origin
            && let Some(entry) = reader.unanchored().await?
        {
            let cipher = self.latest_cipher()?;
            let entry = open_entry(&cipher, log.id, entry.stored)?;
            entry.replay(apply)?;
            log.head = Digest::from_slice(&entry.stored.hash).ok_or(Inapplicable)?;
            log.sequence = entry.header.sequence;
            log.records += entry.records.len() as u64;
            let now = self.clock.advance_to(UnixTime(entry.header.time));
            self.backend.anchor.swap(vec![log.anchor(&cipher, now)?]).await?;
        }
        Ok(log)
    }

    /// A retired image knows the earlier root keys, so what decides a log's end needs the latest.
    fn latest_cipher(&self) -> Result<Cipher, KeyError> {
        self.roots.cipher(LOG_CIPHER, self.roots.generation())
    }

    async fn read_secrets(&self) -> Result<HashMap<Digest, Vec<u8>>, Fault> {
        let (mut secrets, mut after) = (HashMap::new(), Vec::new());
        while let page @ [_, ..] = self.backend.store.secrets(after.clone()).await?.as_slice() {
            for secret in page {
                let address =
                    Digest::from_slice(&secret.address).filter(|_| secret.address > after);
                secrets.insert(address.ok_or(Fault::KeyAltered)?, secret.wrapped.clone());
                after.clone_from(&secret.address);
            }
        }
        Ok(secrets)
    }

    fn assemble(
        self,
        control: Control,
        shards: Vec<Shard>,
        logs: Vec<Log>,
        secrets: Secrets,
    ) -> Result<(Ledger, Committer), Fault> {
        let (Self { roots, backend, clock }, secrets) = (self, Arc::new(secrets));
        // An empty ledger has no epoch until its first decree, which brings keys of its own.
        let epoch = &control.government.epoch;
        let keys = CommitKeys::new(
            roots,
            &Epoch { generation: epoch.generation.max(1), ..epoch.clone() },
        )?;
        let committer = Committer::new(logs, keys, secrets.clone(), backend.clone(), clock.clone());
        let ledger = Ledger {
            control: Mutex::new(control),
            shards: shards.into_iter().map(Mutex::new).collect(),
            journal: committer.journal.clone(),
            secrets,
            backend,
            clock,
        };
        Ok((ledger, committer))
    }
}

#[derive(Clone, Copy)]
enum Anchors {
    Stored,
    /// The anchor itself holds nothing yet.
    FromBackup,
}
