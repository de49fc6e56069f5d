//! One hash chain, and the encrypted forms of its entries and its anchor.

use kcs_formats::{Digest, UnixTime};
use kcs_governance::receipt::Records;
use kcs_proto::ledger::{Anchor, Entry, EntryHeader, Record, Snapshot};
use kcs_proto::link::{self, AnchorSwap};
use prost::Message;

use crate::Fault;
use crate::keys::{Cipher, OpenError};
use crate::state::Inapplicable;

/// The end of one log.
pub(super) struct Log {
    pub(super) id: u32,
    pub(super) lineage: Vec<u8>,
    pub(super) sequence: u64,
    pub(super) head: Digest,
    pub(super) records: u64,
    pub(super) snapshot: Option<Snapshot>,
    /// The anchor as it is stored, which the next swap expects to find.
    pub(super) stored_anchor: Vec<u8>,
}

impl Log {
    pub(super) fn empty(id: u32, lineage: &[u8]) -> Self {
        let lineage = lineage.to_vec();
        Self {
            id,
            lineage,
            sequence: 0,
            head: Digest::default(),
            records: 0,
            snapshot: None,
            stored_anchor: Vec::new(),
        }
    }

    /// Makes the next entry and moves the head to it. Returns the entry and its encoded header.
    pub(super) fn extend(
        &mut self,
        cipher: &Cipher,
        records: &[Vec<u8>],
        records_root: Digest,
        epoch: u64,
        time: UnixTime,
    ) -> Result<(link::Entry, Vec<u8>), Fault> {
        self.sequence += 1;
        self.records += records.len() as u64;
        let header = EntryHeader {
            lineage: self.lineage.clone(),
            log: self.id,
            sequence: self.sequence,
            previous: self.head.0.to_vec(),
            time: time.0,
            records_root: records_root.0.to_vec(),
            epoch,
        };
        let entry = Entry { header: header.encode_to_vec(), records: records.to_vec() };
        self.head = Digest::of(&entry.header);
        let context = entry_context(self.id, self.sequence, &self.head.0);
        let ciphertext = cipher.seal(&context, entry.encode_to_vec())?;
        let (log, sequence, hash) = (self.id, self.sequence, self.head.0.to_vec());
        Ok((link::Entry { log, sequence, hash, ciphertext }, entry.header))
    }

    /// Makes the swap that moves the anchor to the head.
    pub(super) fn anchor(&mut self, cipher: &Cipher, time: UnixTime) -> Result<AnchorSwap, Fault> {
        let anchor = Anchor {
            lineage: self.lineage.clone(),
            sequence: self.sequence,
            head: self.head.0.to_vec(),
            time: time.0,
            records: self.records,
            snapshot: self.snapshot.clone(),
        };
        let replacement = cipher.seal(&anchor_context(self.id), anchor.encode_to_vec())?;
        let expected = std::mem::replace(&mut self.stored_anchor, replacement.clone());
        Ok(AnchorSwap { log: self.id, expected, replacement })
    }
}

/// An entry that an enclave of this deployment wrote, though perhaps one that lost a fork.
pub(crate) struct OpenEntry {
    pub(crate) header: EntryHeader,
    pub(crate) records: Vec<Vec<u8>>,
    pub(crate) stored: link::Entry,
}

impl OpenEntry {
    pub(super) fn replay(
        &self,
        mut apply: impl FnMut(Record) -> Result<(), Inapplicable>,
    ) -> Result<(), Inapplicable> {
        let decode = |bytes: &Vec<u8>| Record::decode(bytes.as_slice()).map_err(|_| Inapplicable);
        self.records.iter().try_for_each(|bytes| apply(decode(bytes)?))
    }
}

pub(super) fn open_entry(
    cipher: &Cipher,
    log: u32,
    stored: link::Entry,
) -> Result<OpenEntry, Fault> {
    let (context, problem) =
        (entry_context(log, stored.sequence, &stored.hash), "has a damaged entry");
    let Entry { header: encoded, records } =
        open(cipher, log, &context, &stored.ciphertext, problem)?;
    let header =
        EntryHeader::decode(encoded.as_slice()).map_err(|_| Fault::Unreadable("an entry"))?;
    // The cipher alone is not enough: a retired image knows the keys of the early entries.
    if stored.hash != Digest::of(&encoded).0
        || header.records_root != Records::new(&records).root().0
    {
        return Err(Fault::Altered { log, problem });
    }
    Ok(OpenEntry { header, records, stored })
}

pub(super) fn open_anchor(cipher: &Cipher, log: u32, stored: &[u8]) -> Result<Anchor, Fault> {
    open(cipher, log, &anchor_context(log), stored, "has a damaged anchor")
}

fn open<M: Message + Default>(
    cipher: &Cipher,
    log: u32,
    context: &Digest,
    blob: &[u8],
    problem: &'static str,
) -> Result<M, Fault> {
    match cipher.open(context, blob) {
        Ok(bytes) => M::decode(bytes.as_slice()).map_err(|_| Fault::Unreadable("a message")),
        Err(OpenError::NotAuthentic) => Err(Fault::Altered { log, problem }),
        Err(OpenError::UnknownVersion) => Err(Fault::Unreadable("a format version")),
    }
}

fn entry_context(log: u32, sequence: u64, hash: &[u8]) -> Digest {
    Digest::of_parts("kcs entry", &[&log.to_be_bytes(), &sequence.to_be_bytes(), hash])
}

fn anchor_context(log: u32) -> Digest {
    Digest::of_parts("kcs anchor", &[&log.to_be_bytes()])
}
