//! Records that concern the deployment rather than one wallet.

use kcs_formats::{Digest, Refusal};
use kcs_proto::ledger::{Decree, Refused, Restored, Started, record};

use super::journal::Batch;
use super::{CONTROL_LOG, CommitKeys, Committing, Ledger, lock, new_record};
use crate::state::Government;

/// A decree, with all that must become durable together with it.
pub(crate) struct Amendment {
    pub(crate) decree: Decree,
    pub(crate) secrets: Vec<(Digest, Vec<u8>)>,
    /// Empty if the stored root keys stay as they are.
    pub(crate) roots: Vec<u8>,
    /// For a new root key.
    pub(crate) keys: Option<CommitKeys>,
}

impl Ledger {
    pub(crate) fn government(&self) -> Result<Government, Refusal> {
        Ok(lock(&self.control)?.government.clone())
    }

    /// Stores `roots` and moves every anchor, so that an older enclave fails at its next commit.
    pub(crate) fn take_over(&self, roots: Vec<u8>) -> Result<(), Refusal> {
        let mut batch = self.journal.batch()?;
        self.touch_every_log(&mut batch)?;
        batch.roots = roots;
        Ok(())
    }

    pub(crate) fn amend(&self, amendment: Amendment) -> Result<Committing<()>, Refusal> {
        let Amendment { decree, secrets, roots, keys } = amendment;
        let record = new_record(record::Body::Decree(decree), self.clock.now())?;
        let mut control = lock(&self.control)?;
        let mut batch = self.journal.batch()?;
        if keys.is_some() {
            // Start-up accepts anchors only under the latest root key.
            self.touch_every_log(&mut batch)?;
        }
        let before = control.government.secrets();
        control.apply(record.clone())?;
        batch.dropped_secrets.extend(before.difference(&control.government.secrets()));
        self.add_secrets(&mut batch, secrets);
        batch.new_keys = keys.or(batch.new_keys.take());
        if !roots.is_empty() {
            batch.roots = roots;
        }
        Ok(Committing { value: (), receipt: batch.add_awaited(CONTROL_LOG, &record, None) })
    }

    /// Voids, in every wallet, the authority whose spending a backup cannot know.
    pub(crate) fn mark_restored(&self) -> Result<(), Refusal> {
        for (log, shard) in (1..).zip(&self.shards) {
            let record = new_record(record::Body::Restored(Restored {}), self.clock.now())?;
            lock(shard)?.apply(record.clone())?;
            self.journal.batch()?.add(log, &record);
        }
        Ok(())
    }

    /// Nothing waits for this record.
    pub(crate) fn note_refusal(&self, refused: Refused) -> Result<(), Refusal> {
        let record = new_record(record::Body::Refused(refused), self.clock.now())?;
        self.journal.batch()?.add(CONTROL_LOG, &record);
        Ok(())
    }

    fn touch_every_log(&self, batch: &mut Batch) -> Result<(), Refusal> {
        for log in (CONTROL_LOG..).take(self.shards.len() + 1) {
            batch.add(log, &new_record(record::Body::Started(Started {}), self.clock.now())?);
        }
        Ok(())
    }
}
