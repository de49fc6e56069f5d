//! A stand-in for an AMD Genoa chip and its SEV-SNP firmware.

mod certificates;
mod guest;

pub use guest::{Guest, Launch};

use std::path::Path;

use aws_lc_rs::digest::{SHA256, digest};
use kcs_attestation::{Hex, Tcb};
use serde::{Deserialize, Serialize};

use self::certificates::Vendor;
use crate::{Error, files, random};

/// The microcode is above 127, so that its certificate needs two bytes for it as real ones do.
const FIRST_FIRMWARE: Tcb = Tcb { fmc: 0, bootloader: 9, tee: 0, snp: 23, microcode: 200 };

/// One chip, with the vendor that certifies it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Chip {
    version: u8,
    vendor: Vendor,
    secret: Hex,
    current_tcb: Tcb,
    committed_tcb: Tcb,
}

impl Chip {
    /// Makes a chip under a root of its own.
    pub fn generate() -> Result<Self, Error> {
        Ok(Self {
            version: 1,
            vendor: Vendor::generate()?,
            secret: Hex(random::<32>()?.to_vec()),
            current_tcb: FIRST_FIRMWARE,
            committed_tcb: FIRST_FIRMWARE,
        })
    }

    /// Reads what [`Chip::save`] wrote.
    pub fn load(path: &Path) -> Result<Self, Error> {
        files::load(path)
    }

    /// Writes the chip, secrets included.
    pub fn save(&self, path: &Path) -> Result<(), Error> {
        files::save(path, self)
    }

    /// What a client must name as `simulated_vendor_root` to accept this chip's reports.
    pub fn vendor_root(&self) -> Hex {
        digest(&SHA256, &self.vendor.ark.0).as_ref().into()
    }

    /// The firmware below which the host cannot go back.
    pub fn committed_tcb(&self) -> Tcb {
        self.committed_tcb
    }

    /// Installs firmware, unless a part of it is older than the committed one. Says whether it did.
    #[must_use]
    pub fn install_firmware(&mut self, tcb: Tcb) -> bool {
        let allowed = at_most(encode(self.committed_tcb), encode(tcb));
        if allowed {
            self.current_tcb = tcb;
        }
        allowed
    }

    /// Makes the installed firmware the committed one.
    pub fn commit_firmware(&mut self) {
        self.committed_tcb = self.current_tcb;
    }
}

/// A `TCB_VERSION` as Genoa lays it out.
fn encode(tcb: Tcb) -> [u8; 8] {
    [tcb.bootloader, tcb.tee, 0, 0, 0, 0, tcb.snp, tcb.microcode]
}

fn at_most(tcb: [u8; 8], limit: [u8; 8]) -> bool {
    tcb.into_iter().zip(limit).all(|(part, limit)| part <= limit)
}
