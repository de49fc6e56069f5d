//! A store and an anchor that fail apart, which the embedded pair never does.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use async_trait::async_trait;
use kcs_attestation::Freshness;
use kcs_proto::link::{AnchorSwap, Entry, ReadChunk, ReadEntries, ReadReply, Secret};

use crate::Fault;
use crate::ledger::backend::{Anchor, Backend, Blobs, Store};

/// Small, so that rival entries fall on both sides of a page's end.
const PAGE: usize = 3;

#[derive(Clone, Default)]
pub(super) struct Memory(Arc<Mutex<Contents>>);

impl Memory {
    pub(super) fn backend(&self) -> Backend {
        Backend { store: Arc::new(self.clone()), anchor: Arc::new(self.clone()) }
    }

    pub(super) fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().unwrap()
    }

    pub(super) fn copy(&self) -> Self {
        Self(Arc::new(Mutex::new(self.contents().clone())))
    }
}

#[derive(Clone, Default)]
pub(super) struct Contents {
    pub(super) entries: BTreeMap<(u32, u64, Vec<u8>), Vec<u8>>,
    pub(super) anchors: BTreeMap<u32, Vec<u8>>,
    /// By hash.
    pub(super) chunks: BTreeMap<Vec<u8>, Vec<u8>>,
    /// How many more steps succeed. Each write has one step before it and one after.
    pub(super) steps_left: Option<u32>,
}

impl Contents {
    fn step(&mut self) -> Result<(), Fault> {
        if let Some(left) = self.steps_left {
            self.steps_left = left.checked_sub(1);
            self.steps_left.ok_or_else(|| Fault::Host("crash".into()))?;
        }
        Ok(())
    }
}

#[async_trait]
impl Store for Memory {
    async fn append(&self, blobs: Blobs) -> Result<(), Fault> {
        let mut contents = self.contents();
        contents
            .chunks
            .extend(blobs.chunks.into_iter().map(|chunk| (chunk.hash, chunk.ciphertext)));
        for Entry { log, sequence, hash, ciphertext } in blobs.entries {
            contents.step()?;
            contents.entries.insert((log, sequence, hash), ciphertext);
        }
        contents.step()
    }

    async fn entries(&self, after: ReadEntries) -> Result<Vec<Entry>, Fault> {
        let (contents, start) =
            (self.contents(), (after.log, after.after_sequence, after.after_hash));
        let rest = contents.entries.iter().filter(|(key, _)| key.0 == start.0 && **key > start);
        let entry = |(key, ciphertext): (&(u32, u64, Vec<u8>), &Vec<u8>)| {
            let (log, sequence, hash) = key.clone();
            Entry { log, sequence, hash, ciphertext: ciphertext.clone() }
        };
        Ok(rest.take(PAGE).map(entry).collect())
    }

    async fn import(&self, blobs: Blobs, _: bool) -> Result<(), Fault> {
        self.append(blobs).await
    }

    async fn secrets(&self, _: Vec<u8>) -> Result<Vec<Secret>, Fault> {
        Ok(Vec::new())
    }

    async fn chunk(&self, address: ReadChunk) -> Result<Vec<u8>, Fault> {
        Ok(self.contents().chunks.get(&address.hash).cloned().unwrap_or_default())
    }

    async fn reply(&self, _: ReadReply) -> Result<Vec<u8>, Fault> {
        Ok(Vec::new())
    }
}

#[async_trait]
impl Anchor for Memory {
    fn freshness(&self) -> Freshness {
        Freshness::External
    }

    async fn read(&self) -> Result<BTreeMap<u32, Vec<u8>>, Fault> {
        Ok(self.contents().anchors.clone())
    }

    async fn swap(&self, swaps: Vec<AnchorSwap>) -> Result<(), Fault> {
        let mut contents = self.contents();
        contents.step()?;
        if swaps
            .iter()
            .any(|it| contents.anchors.get(&it.log).unwrap_or(&Vec::new()) != &it.expected)
        {
            return Err(Fault::Superseded);
        }
        contents.anchors.extend(swaps.into_iter().map(|swap| (swap.log, swap.replacement)));
        contents.step()
    }
}
