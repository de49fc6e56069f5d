//! Reads one log from the store, and believes only what leads to its anchor.

use std::collections::VecDeque;
use std::sync::Arc;

use kcs_formats::Digest;
use kcs_proto::ledger::Anchor;
use kcs_proto::link::{Entry, ReadEntries};

use super::backend::Store;
use super::log::{OpenEntry, open_entry};
use super::snapshots;
use crate::Fault;
use crate::keys::Cipher;
use crate::state::Shard;

pub(crate) struct LogReader {
    store: Arc<dyn Store>,
    cipher: Arc<Cipher>,
    anchor: Anchor,
    /// The last entry that was returned.
    sequence: u64,
    head: Vec<u8>,
    /// The last entry that was fetched.
    fetched: ReadEntries,
    /// Opened only when needed: an export must not trip over entries under a later root key.
    page: VecDeque<Entry>,
    /// The front of `page`, if it was opened to learn which entry it follows.
    ahead: Option<OpenEntry>,
}

impl LogReader {
    pub(super) fn new(
        store: Arc<dyn Store>,
        cipher: Arc<Cipher>,
        log: u32,
        anchor: Anchor,
    ) -> Self {
        let (head, fetched) =
            (Digest::default().0.to_vec(), ReadEntries { log, ..ReadEntries::default() });
        Self {
            store,
            cipher,
            anchor,
            sequence: 0,
            head,
            fetched,
            page: VecDeque::new(),
            ahead: None,
        }
    }

    /// The shard as of the anchor's snapshot, from where this reader then goes on. A snapshot that
    /// is missing or unreadable costs only time: the shard is then empty, and the reader starts over.
    pub(super) async fn skip_to_snapshot(&mut self) -> Result<Shard, Fault> {
        let (log, Some(snapshot)) = (self.fetched.log, self.anchor.snapshot.clone()) else {
            return Ok(Shard::default());
        };
        let Some(shard) = snapshots::read(&*self.store, &self.cipher, log, &snapshot).await? else {
            tracing::warn!(log, "the snapshot cannot be used, so the whole log is replayed");
            return Ok(Shard::default());
        };
        // Past every rival at that position, since no hash is longer.
        self.fetched =
            ReadEntries { log, after_sequence: snapshot.sequence, after_hash: vec![0xFF; 33] };
        (self.sequence, self.head) = (snapshot.sequence, snapshot.head);
        Ok(shard)
    }

    /// The next entry, up to the anchored one. Only the end proves the chain.
    ///
    /// Enclaves that lost a fork leave rival entries at one position. The winner is the one that
    /// the anchor, or the entry after it, names.
    pub(crate) async fn next(&mut self) -> Result<Option<OpenEntry>, Fault> {
        if self.sequence == self.anchor.sequence {
            return Ok(None);
        }
        let rivals = self.rivals().await?;
        let named = if self.sequence + 1 == self.anchor.sequence {
            Some(self.anchor.head.clone())
        } else {
            let next = self.peek().await?.cloned();
            self.ahead = next.map(|next| self.open(next)).transpose()?;
            self.ahead.as_ref().map(|next| next.header.previous.clone())
        };
        match rivals.into_iter().find(|rival| Some(&rival.stored.hash) == named.as_ref()) {
            Some(winner) => self.adopt(winner).map(Some),
            None if self.peek().await?.is_none() => Err(self.altered("ends before its anchor")),
            None => Err(self.altered("has a broken chain")),
        }
    }

    /// After the anchored entry, the one that was stored just before a crash, if there is one.
    pub(super) async fn unanchored(mut self) -> Result<Option<OpenEntry>, Fault> {
        let rivals = self.rivals().await?;
        if self.peek().await?.is_some() {
            return Err(self.altered("is ahead of its anchor, which was rolled back"));
        }
        rivals.into_iter().next().map(|entry| self.adopt(entry)).transpose()
    }

    fn adopt(&mut self, entry: OpenEntry) -> Result<OpenEntry, Fault> {
        if entry.header.lineage != self.anchor.lineage {
            return Err(self.altered("is of another lineage"));
        } else if entry.header.previous != self.head {
            return Err(self.altered("has a broken chain"));
        }
        (self.sequence, self.head) = (self.sequence + 1, entry.stored.hash.clone());
        Ok(entry)
    }

    async fn rivals(&mut self) -> Result<Vec<OpenEntry>, Fault> {
        let (mut rivals, position) = (Vec::new(), self.sequence + 1);
        while self.peek().await?.is_some_and(|entry| entry.sequence == position) {
            let front = self.page.pop_front();
            let open = |stored| self.ahead.take().map_or_else(|| self.open(stored), Ok);
            rivals.extend(front.map(open).transpose()?);
        }
        Ok(rivals)
    }

    async fn peek(&mut self) -> Result<Option<&Entry>, Fault> {
        if self.page.is_empty() {
            for stored in self.store.entries(self.fetched.clone()).await? {
                let ReadEntries { after_sequence, after_hash, .. } = &mut self.fetched;
                if (stored.sequence, &stored.hash) <= (*after_sequence, after_hash) {
                    return Err(self.altered("came out of order"));
                }
                (*after_sequence, *after_hash) = (stored.sequence, stored.hash.clone());
                self.page.push_back(stored);
            }
        }
        Ok(self.page.front())
    }

    fn open(&self, stored: Entry) -> Result<OpenEntry, Fault> {
        open_entry(&self.cipher, self.fetched.log, stored)
    }

    fn altered(&self, problem: &'static str) -> Fault {
        Fault::Altered { log: self.fetched.log, problem }
    }
}
