//! The two ways to a [`Ledger`]: found a new one, or take over the one in the store.

use std::sync::{Arc, Mutex};

use kcs_proto::ledger::{Started, record};
use prost::Message;

use super::backend::Backend;
use super::log::Log;
use super::recovery::Recovery;
use super::{CONTROL_LOG, Committer, Ledger, new_record};
use crate::Fault;
use crate::clock::Clock;
use crate::keys::{self, RootKey};
use crate::state::{Control, Shard};

const LOG_CIPHER: &str = "ledger";
const REPLY_CIPHER: &str = "replies";

pub(crate) struct Start<'a> {
    pub(crate) root: &'a RootKey,
    pub(crate) backend: Backend,
    pub(crate) clock: Arc<Clock>,
}

impl Start<'_> {
    /// Commits `records`, the first of the control log, together with the sealed root key.
    pub(crate) async fn found(
        self,
        sealed_root: Vec<u8>,
        records: Vec<record::Body>,
    ) -> Result<(Ledger, Committer), Fault> {
        let (mut control, mut encoded) = (Control::default(), Vec::new());
        for body in records {
            let record = new_record(body, self.clock.now())?;
            encoded.push(record.encode_to_vec());
            control.apply(record)?;
        }
        let (lineage, count) = (keys::random::<32>()?, control.genesis.shards);
        let logs = (CONTROL_LOG..=count).map(|id| Log::empty(id, &lineage)).collect();
        let shards = (0..count).map(|_| Shard::default()).collect();

        let (ledger, committer) = self.assemble(control, shards, logs)?;
        {
            let mut batch = ledger.journal.batch().map_err(Fault::internal)?;
            batch.add_sealed_root(sealed_root);
            encoded.into_iter().for_each(|record| batch.add_record(CONTROL_LOG, record));
        }
        take_over(ledger, committer, count).await
    }

    /// Replays every log. Whatever is missing is a fault, and never a reason to start afresh.
    pub(crate) async fn resume(self) -> Result<(Ledger, Committer), Fault> {
        let recovery = Recovery {
            backend: &self.backend,
            cipher: &self.root.cipher(LOG_CIPHER)?,
            clock: &self.clock,
            anchors: self.backend.anchor.read().await?,
        };
        let mut control = Control::default();
        let control_log = recovery.replay(CONTROL_LOG, |record| control.apply(record)).await?;
        let (lineage, count) = (control_log.lineage.clone(), control.genesis.shards);

        let (mut logs, mut shards) = (vec![control_log], Vec::new());
        for id in 1..=count {
            let mut shard = Shard::default();
            let log = recovery.replay(id, |record| shard.apply(record)).await?;
            if log.lineage != lineage {
                return Err(Fault::Altered { log: id, problem: "is of another lineage" });
            }
            logs.push(log);
            shards.push(shard);
        }
        let (ledger, committer) = self.assemble(control, shards, logs)?;
        take_over(ledger, committer, count).await
    }

    fn assemble(
        self,
        control: Control,
        shards: Vec<Shard>,
        logs: Vec<Log>,
    ) -> Result<(Ledger, Committer), Fault> {
        let Self { root, backend, clock } = self;
        let committer =
            Committer::new(logs, backend.clone(), root.cipher(LOG_CIPHER)?, clock.clone());
        let ledger = Ledger {
            control: Mutex::new(control),
            shards: shards.into_iter().map(Mutex::new).collect(),
            journal: committer.journal(),
            backend,
            reply_cipher: root.cipher(REPLY_CIPHER)?,
            clock,
        };
        Ok((ledger, committer))
    }
}

/// Moves every anchor, so that an older enclave fails at its next commit.
async fn take_over(
    ledger: Ledger,
    mut committer: Committer,
    shards: u32,
) -> Result<(Ledger, Committer), Fault> {
    for log in CONTROL_LOG..=shards {
        let started = new_record(record::Body::Started(Started {}), ledger.clock.now())?;
        ledger.journal.batch().map_err(Fault::internal)?.add_record(log, started.encode_to_vec());
    }
    committer.commit().await?;
    Ok((ledger, committer))
}
