//! Where the ledger lives: a large store that is not trusted, and a small anchor that says which
//! of the store's entries are the latest.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use kcs_attestation::Freshness;
use kcs_proto::link::{AnchorSwap, Entry, ReadChunk, ReadEntries, ReadReply, Reply, Secret};

use crate::Fault;

#[derive(Clone)]
pub(crate) struct Backend {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) anchor: Arc<dyn Anchor>,
}

#[async_trait]
pub(crate) trait Store: Send + Sync {
    /// The blobs must be durable no later than the next [`Anchor::swap`]. What replaces or drops
    /// something, namely the roots and the secrets, must take effect only if that swap does.
    async fn append(&self, blobs: Blobs) -> Result<(), Fault>;

    /// A page of one log, in order. An empty page ends it.
    async fn entries(&self, after: ReadEntries) -> Result<Vec<Entry>, Fault>;

    /// Stores a snapshot or part of a backup at once. With `clear`, it first drops what another import left.
    async fn import(&self, blobs: Blobs, clear: bool) -> Result<(), Fault>;

    /// A page of the wrapped secrets, in order. An empty page ends them.
    async fn secrets(&self, after_address: Vec<u8>) -> Result<Vec<Secret>, Fault>;

    /// Empty if the store does not have it.
    async fn chunk(&self, address: ReadChunk) -> Result<Vec<u8>, Fault>;

    /// Empty if the store does not have it.
    async fn reply(&self, address: ReadReply) -> Result<Vec<u8>, Fault>;
}

#[async_trait]
pub(crate) trait Anchor: Send + Sync {
    /// What this anchor protects against.
    fn freshness(&self) -> Freshness;

    /// By log.
    async fn read(&self) -> Result<BTreeMap<u32, Vec<u8>>, Fault>;

    /// Durably replaces all the anchors, or fails with [`Fault::Superseded`] if any is not as
    /// expected.
    async fn swap(&self, swaps: Vec<AnchorSwap>) -> Result<(), Fault>;
}

/// What one commit adds to the store.
#[derive(Default)]
pub(crate) struct Blobs {
    /// Empty if they stay as they are.
    pub(crate) roots: Vec<u8>,
    pub(crate) secrets: Vec<Secret>,
    pub(crate) dropped_secrets: Vec<Vec<u8>>,
    pub(crate) entries: Vec<Entry>,
    pub(crate) replies: Vec<Reply>,
    pub(crate) chunks: Vec<Entry>,
    /// By log.
    pub(crate) drop_chunks_before: BTreeMap<u32, u64>,
    /// Replies that were to be kept until before this time may go.
    pub(crate) time: u64,
}
