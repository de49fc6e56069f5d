//! The three ways to a [`Ledger`]: empty, from the store, or from a backup in the store.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use kcs_formats::{Digest, UnixTime};
use kcs_proto::ledger::{Epoch, Record};
use prost::Message;

use super::backend::Backend;
use super::log::{Log, OpenEntry, open_anchor, open_entry};
use super::{CONTROL_LOG, CommitKeys, Committer, LOG_CIPHER, Ledger, LogReader};
use crate::Fault;
use crate::clock::Clock;
use crate::keys::{self, RootKeys, Secrets};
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
        let mut control = Control::default();
        let first =
            self.replay_log(CONTROL_LOG, anchors, origin, |record| control.apply(record)).await?;
        let (lineage, count) = (first.lineage.clone(), control.government.shards);

        let (mut logs, mut shards, mut reported) = (vec![first], Vec::new(), Instant::now());
        for id in 1..=count {
            let mut shard = Shard::default();
            let log = self
                .replay_log(id, anchors, origin, |record| shard.apply(record).map(drop))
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

    /// The log must end at its anchor, or one entry past it. That entry was stored just before a
    /// crash; it released nothing, but counting it is safe and dropping entries never is.
    async fn replay_log(
        &self,
        id: u32,
        anchors: &BTreeMap<u32, Vec<u8>>,
        origin: Anchors,
        mut apply: impl FnMut(Record) -> Result<(), Inapplicable>,
    ) -> Result<Log, Fault> {
        // A retired image knows the earlier root keys, so what decides the end needs the latest.
        let latest = self.roots.cipher(LOG_CIPHER, self.roots.generation())?;
        let stored =
            anchors.get(&id).ok_or(Fault::Altered { log: id, problem: "has no anchor" })?;
        let anchor = open_anchor(&latest, id, stored)?;
        self.clock.advance_to(UnixTime(anchor.time));

        let mut log = Log::empty(id, &anchor.lineage);
        let mut adopt = |log: &mut Log, entry: OpenEntry| -> Result<(), Inapplicable> {
            log.head = Digest::from_slice(&entry.stored.hash).ok_or(Inapplicable)?;
            log.sequence = entry.header.sequence;
            let decode =
                |bytes: &Vec<u8>| Record::decode(bytes.as_slice()).map_err(|_| Inapplicable);
            entry.records.iter().try_for_each(|bytes| apply(decode(bytes)?))
        };
        let cipher = Arc::new(self.roots.cipher(LOG_CIPHER, 1)?);
        let mut reader = LogReader::new(self.backend.store.clone(), cipher, id, anchor);
        while let Some(entry) = reader.next().await? {
            adopt(&mut log, entry)?;
        }
        if let Anchors::Stored = origin {
            log.stored_anchor = stored.clone();
            if let Some(entry) = reader.unanchored().await? {
                let now = self.clock.advance_to(UnixTime(entry.header.time));
                adopt(&mut log, open_entry(&latest, id, entry.stored)?)?;
                self.backend.anchor.swap(vec![log.anchor(&latest, now)?]).await?;
            }
        }
        Ok(log)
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
