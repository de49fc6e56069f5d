//! The backup file: a header line, parts that each follow their length, and a checksum.
//!
//! The checksum finds damage without any key. It is the operators' signatures on that same hash,
//! and the encryption of the parts, that find forgery.

use aws_lc_rs::digest::{Context, SHA256};
use kcs_formats::{Digest, Refusal};
use kcs_proto::frame::MAX_BATCH_BYTES;
use kcs_proto::ledger::backup_part::Kind;
use kcs_proto::ledger::{BackupManifest, BackupPart};
use prost::Message;

use crate::{BackupRef, Dealing, rejected};

const HEADER: &[u8] = b"kcs backup 1\n";

/// Makes the bytes of a backup, piece by piece.
pub struct Writer {
    unsent: Vec<u8>,
    hash: Context,
}

impl Writer {
    /// Adds an entry or a secret.
    pub fn add(&mut self, kind: Kind) {
        let part = BackupPart { kind: Some(kind) }.encode_to_vec();
        // No part is larger than the frame that stored it.
        let length = u32::try_from(part.len()).unwrap_or(u32::MAX);
        self.unsent.extend(length.to_be_bytes().into_iter().chain(part));
    }

    /// The next bytes of the file, once there are `min_bytes` of them.
    pub fn take(&mut self, min_bytes: usize) -> Option<Vec<u8>> {
        (self.unsent.len() >= min_bytes).then(|| {
            self.hash.update(&self.unsent);
            std::mem::take(&mut self.unsent)
        })
    }

    /// The last bytes of the file.
    pub fn finish(mut self, manifest: BackupManifest) -> Vec<u8> {
        self.add(Kind::Manifest(manifest));
        self.hash.update(&self.unsent);
        [&self.unsent, self.hash.finish().as_ref()].concat()
    }
}

impl Default for Writer {
    fn default() -> Self {
        Self { unsent: HEADER.to_vec(), hash: Context::new(&SHA256) }
    }
}

/// Reads a backup from chunks of any size.
pub struct Reader {
    unread: Vec<u8>,
    hash: Context,
    past_header: bool,
    manifest: Option<BackupManifest>,
}

impl Reader {
    /// Returns the entries and secrets that `chunk` completes.
    pub fn feed(&mut self, chunk: &[u8]) -> Result<Vec<Kind>, Refusal> {
        self.unread.extend(chunk);
        let (mut parts, mut rest) = (Vec::new(), self.unread.as_slice());
        if !self.past_header && rest.len() >= HEADER.len() {
            let not_ours = || damaged("is not a KCS backup, or a newer release made it");
            (rest, self.past_header) = (rest.strip_prefix(HEADER).ok_or_else(not_ours)?, true);
        }
        while self.past_header
            && self.manifest.is_none()
            && let Some((length, after)) = rest.split_first_chunk()
        {
            let length = u32::from_be_bytes(*length) as usize;
            if length > MAX_BATCH_BYTES {
                return Err(damaged("is damaged: a part is too long"));
            }
            let Some((part, after)) = after.split_at_checked(length) else { break };
            match BackupPart::decode(part).ok().and_then(|part| part.kind) {
                Some(Kind::Manifest(manifest)) => self.manifest = Some(manifest),
                Some(kind) => parts.push(kind),
                None => return Err(damaged("is damaged: a part does not parse")),
            }
            rest = after;
        }
        if self.manifest.is_some() && rest.len() > 32 {
            return Err(damaged("is damaged: it goes on after its end"));
        }
        let read = self.unread.len() - rest.len();
        self.hash.update(self.unread.drain(..read).as_slice());
        Ok(parts)
    }

    /// Checks that the file was whole.
    pub fn finish(self) -> Result<Summary, Refusal> {
        let (Some(manifest), Some(hash)) = (self.manifest, Digest::from_slice(&self.unread)) else {
            return Err(damaged("is cut off"));
        };
        if self.hash.finish().as_ref() != hash.0 {
            return Err(damaged("is damaged: its checksum does not match"));
        }
        let dealing = Dealing::parse(&manifest.dealing)?;
        Ok(Summary {
            reference: BackupRef { hash: hash.to_string(), taken_at: manifest.time, dealing },
            manifest,
        })
    }
}

impl Default for Reader {
    fn default() -> Self {
        Self { unread: Vec::new(), hash: Context::new(&SHA256), past_header: false, manifest: None }
    }
}

/// What a whole backup says of itself.
pub struct Summary {
    /// What an order to restore it names.
    pub reference: BackupRef,
    /// Its deployment, epoch and policy.
    pub manifest: BackupManifest,
}

fn damaged(problem: &str) -> Refusal {
    rejected("backup", format!("the backup {problem}"))
}
