//! Store and anchor together on the host's disk. It survives crashes, but the host can roll it back.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use kcs_attestation::Freshness;
use kcs_proto::link::request::Kind as Ask;
use kcs_proto::link::response::Kind as Answer;
use kcs_proto::link::{
    AnchorSwap, Entry, ReadAnchors, ReadChunk, ReadEntries, ReadReply, ReadSecrets, Secret, Write,
};
use tokio::sync::Mutex;

use super::backend::{Anchor, Backend, Blobs, Store};
use crate::Fault;
use crate::link::{Link, out_of_turn};

pub(crate) fn embedded(link: Link) -> Backend {
    let both = Arc::new(Embedded { link, staged: Mutex::default() });
    Backend { store: both.clone(), anchor: both }
}

struct Embedded {
    link: Link,
    /// Blobs wait here for the anchors that name them, so that both share one flush.
    staged: Mutex<Blobs>,
}

impl Embedded {
    async fn blob(&self, request: Ask) -> Result<Vec<u8>, Fault> {
        match self.link.ask(request).await? {
            Answer::Blob(ciphertext) => Ok(ciphertext),
            _ => Err(out_of_turn()),
        }
    }

    async fn write(
        &self,
        blobs: Blobs,
        anchors: Vec<AnchorSwap>,
        clear: bool,
    ) -> Result<(), Fault> {
        let Blobs {
            roots,
            secrets,
            dropped_secrets,
            entries,
            replies,
            chunks,
            drop_chunks_before,
            time,
        } = blobs;
        let write = Write {
            roots,
            entries,
            replies,
            anchors,
            time,
            secrets,
            dropped_secrets,
            clear,
            chunks,
            drop_chunks_before,
        };
        match self.link.ask(Ask::Write(write)).await? {
            Answer::Done(_) => Ok(()),
            Answer::Conflict(_) => Err(Fault::Superseded),
            _ => Err(out_of_turn()),
        }
    }
}

#[async_trait]
impl Store for Embedded {
    async fn append(&self, blobs: Blobs) -> Result<(), Fault> {
        *self.staged.lock().await = blobs;
        Ok(())
    }

    async fn entries(&self, after: ReadEntries) -> Result<Vec<Entry>, Fault> {
        match self.link.ask(Ask::ReadEntries(after)).await? {
            Answer::Entries(page) => Ok(page.entries),
            _ => Err(out_of_turn()),
        }
    }

    async fn import(&self, blobs: Blobs, clear: bool) -> Result<(), Fault> {
        self.write(blobs, Vec::new(), clear).await
    }

    async fn secrets(&self, after_address: Vec<u8>) -> Result<Vec<Secret>, Fault> {
        match self.link.ask(Ask::ReadSecrets(ReadSecrets { after_address })).await? {
            Answer::Secrets(page) => Ok(page.secrets),
            _ => Err(out_of_turn()),
        }
    }

    async fn chunk(&self, address: ReadChunk) -> Result<Vec<u8>, Fault> {
        self.blob(Ask::ReadChunk(address)).await
    }

    async fn reply(&self, address: ReadReply) -> Result<Vec<u8>, Fault> {
        self.blob(Ask::ReadReply(address)).await
    }
}

#[async_trait]
impl Anchor for Embedded {
    fn freshness(&self) -> Freshness {
        Freshness::CrashSafe
    }

    async fn read(&self) -> Result<BTreeMap<u32, Vec<u8>>, Fault> {
        match self.link.ask(Ask::ReadAnchors(ReadAnchors {})).await? {
            Answer::Anchors(anchors) => Ok(anchors.by_log),
            _ => Err(out_of_turn()),
        }
    }

    async fn swap(&self, anchors: Vec<AnchorSwap>) -> Result<(), Fault> {
        let staged = std::mem::take(&mut *self.staged.lock().await);
        self.write(staged, anchors, false).await
    }
}
