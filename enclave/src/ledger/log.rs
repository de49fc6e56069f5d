//! One hash chain, and the encrypted forms of its entries and its anchor.

use kcs_formats::{Digest, UnixTime};
use kcs_proto::ledger::{Anchor, Entry, EntryHeader};
use kcs_proto::link::{self, AnchorSwap};
use prost::Message;

use crate::Fault;
use crate::keys::{Cipher, OpenError};

/// The end of one log.
pub(super) struct Log {
    pub(super) id: u32,
    pub(super) lineage: Vec<u8>,
    pub(super) sequence: u64,
    pub(super) head: Digest,
    /// The anchor as it is stored, which the next swap expects to find.
    pub(super) stored_anchor: Vec<u8>,
}

impl Log {
    pub(super) fn empty(id: u32, lineage: &[u8]) -> Self {
        let lineage = lineage.to_vec();
        Self { id, lineage, sequence: 0, head: Digest::default(), stored_anchor: Vec::new() }
    }

    /// Makes the next entry, and moves the head to it.
    pub(super) fn extend(
        &mut self,
        cipher: &Cipher,
        records: Vec<Vec<u8>>,
        time: UnixTime,
    ) -> Result<link::Entry, Fault> {
        self.sequence += 1;
        let header = EntryHeader {
            lineage: self.lineage.clone(),
            log: self.id,
            sequence: self.sequence,
            previous: self.head.0.to_vec(),
            time: time.0,
            records_root: merkle_root(&records).0.to_vec(),
        };
        let entry = Entry { header: header.encode_to_vec(), records };
        self.head = Digest::of(&entry.header);
        let context = entry_context(self.id, self.sequence, &self.head.0);
        Ok(link::Entry {
            log: self.id,
            sequence: self.sequence,
            hash: self.head.0.to_vec(),
            ciphertext: cipher.seal(&context, entry.encode_to_vec())?,
        })
    }

    /// Makes the swap that moves the anchor to the head.
    pub(super) fn anchor(&mut self, cipher: &Cipher, time: UnixTime) -> Result<AnchorSwap, Fault> {
        let anchor = Anchor {
            lineage: self.lineage.clone(),
            sequence: self.sequence,
            head: self.head.0.to_vec(),
            time: time.0,
        };
        let replacement = cipher.seal(&anchor_context(self.id), anchor.encode_to_vec())?;
        let expected = std::mem::replace(&mut self.stored_anchor, replacement.clone());
        Ok(AnchorSwap { log: self.id, expected, replacement })
    }
}

/// An entry that an enclave of this deployment wrote, though perhaps one that lost a fork.
pub(super) struct OpenEntry {
    pub(super) hash: Digest,
    pub(super) header: EntryHeader,
    pub(super) records: Vec<Vec<u8>>,
}

pub(super) fn open_entry(
    cipher: &Cipher,
    log: u32,
    stored: &link::Entry,
) -> Result<OpenEntry, Fault> {
    let context = entry_context(log, stored.sequence, &stored.hash);
    let entry: Entry = open(cipher, log, &context, &stored.ciphertext, "has a damaged entry")?;
    let header = EntryHeader::decode(entry.header.as_slice());
    let header = header.map_err(|_| Fault::Unreadable("an entry"))?;
    Ok(OpenEntry { hash: Digest::of(&entry.header), header, records: entry.records })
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

/// RFC 9162, section 2.1.1. It lets one record be shown to be in the chain without the others.
fn merkle_root(leaves: &[Vec<u8>]) -> Digest {
    match leaves {
        [] => Digest::of([]),
        [leaf] => Digest::of([&[0][..], leaf].concat()),
        _ => {
            let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
            Digest::of([&[1][..], &merkle_root(left).0, &merkle_root(right).0].concat())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_left_subtree_is_the_largest_power_of_two_that_leaves_a_right_one() {
        let leaf = |n: u8| Digest::of([0, n]);
        let node = |left: Digest, right: Digest| Digest::of([&[1][..], &left.0, &right.0].concat());
        let four = node(node(leaf(0), leaf(1)), node(leaf(2), leaf(3)));
        let leaves: Vec<_> = (0..5).map(|n| vec![n]).collect();
        assert_eq!(merkle_root(&leaves[..4]), four);
        assert_eq!(merkle_root(&leaves), node(four, leaf(4)));
    }
}
