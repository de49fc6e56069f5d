//! Reads one log back at start-up, and decides whether it is safe to go on from it.

use std::collections::BTreeMap;

use kcs_formats::UnixTime;
use kcs_proto::ledger::Record;
use kcs_proto::link::ReadEntries;
use prost::Message;

use super::backend::Backend;
use super::log::{Log, OpenEntry, open_anchor, open_entry};
use crate::Fault;
use crate::clock::Clock;
use crate::keys::Cipher;
use crate::state::Inapplicable;

pub(super) struct Recovery<'a> {
    pub(super) backend: &'a Backend,
    pub(super) cipher: &'a Cipher,
    pub(super) clock: &'a Clock,
    pub(super) anchors: BTreeMap<u32, Vec<u8>>,
}

impl Recovery<'_> {
    /// Gives `apply` every record of the log, and returns its end.
    ///
    /// The log must end at its anchor, or one entry past it. That entry was stored just before a
    /// crash; it released nothing, but counting it is safe and dropping entries never is.
    pub(super) async fn replay(
        &self,
        id: u32,
        mut apply: impl FnMut(Record) -> Result<(), Inapplicable>,
    ) -> Result<Log, Fault> {
        let altered = |problem| Fault::Altered { log: id, problem };
        let stored_anchor = self.anchors.get(&id).ok_or(altered("has no anchor"))?;
        let anchor = open_anchor(self.cipher, id, stored_anchor)?;
        let mut log =
            Log { stored_anchor: stored_anchor.clone(), ..Log::empty(id, &anchor.lineage) };

        let mut adopt = |log: &mut Log, entry: OpenEntry| {
            if entry.header.lineage != log.lineage {
                return Err(altered("is of another lineage"));
            } else if entry.header.previous != log.head.0 {
                return Err(altered("has a broken chain"));
            } else if entry.header.sequence == anchor.sequence && anchor.head != entry.hash.0 {
                return Err(altered("does not lead to its anchor"));
            }
            (log.sequence, log.head) = (entry.header.sequence, entry.hash);
            self.clock.advance_to(UnixTime(entry.header.time));
            entry.records.iter().try_for_each(|record| {
                Ok(apply(Record::decode(record.as_slice()).map_err(|_| Inapplicable)?)?)
            })
        };

        // Enclaves that lost a fork leave rival entries at one position. Only the winner has a
        // successor, so each position is settled when the next one, or the end, is seen.
        let mut rivals: Vec<OpenEntry> = Vec::new();
        let mut after = ReadEntries { log: id, ..ReadEntries::default() };
        while let page @ [.., last] = self.backend.store.entries(after).await?.as_slice() {
            for stored in page {
                let entry = open_entry(self.cipher, id, stored)?;
                if entry.header.sequence > anchor.sequence + 1 {
                    return Err(altered("is ahead of its anchor, which was rolled back"));
                } else if entry.header.sequence != log.sequence + 1 {
                    let winner =
                        rivals.drain(..).find(|rival| entry.header.previous == rival.hash.0);
                    adopt(&mut log, winner.ok_or(altered("has a broken chain"))?)?;
                }
                rivals.push(entry);
            }
            after = ReadEntries {
                log: id,
                after_sequence: last.sequence,
                after_hash: last.hash.clone(),
            };
        }

        let unanchored = log.sequence == anchor.sequence;
        let last = rivals.into_iter().find(|rival| unanchored || anchor.head == rival.hash.0);
        adopt(&mut log, last.ok_or(altered("ends before its anchor"))?)?;
        let now = self.clock.advance_to(UnixTime(anchor.time));
        if unanchored {
            self.backend.anchor.swap(vec![log.anchor(self.cipher, now)?]).await?;
        }
        Ok(log)
    }
}
