//! What the firmware answers to one guest.

use std::io;

use aws_lc_rs::digest::{SHA384, digest};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair};
use kcs_attestation::Hex;
use kcs_formats::Digest;
use kcs_snp::{DerivedKey, Device, Report};
use zeroize::Zeroizing;

use super::{Chip, at_most, certificates, encode};
use crate::{Error, random};

const SIGNED_BYTES: usize = 0x2a0;
const REPORT_BYTES: usize = 0x4a0;
const LEAST_PRIVILEGED_VMPL: u32 = 3;
/// The fields that version 1 of a key request can select.
const KNOWN_FIELDS: u64 = 0b11_1111;

/// How the host starts a guest.
#[derive(Clone)]
#[non_exhaustive]
pub struct Launch {
    /// The launch measurement.
    pub measurement: Hex,
    /// The guest policy. Bit 19 allows debugging.
    pub policy: u64,
    /// What the host adds. It is in every report and every derived key.
    pub host_data: [u8; 32],
    /// The privilege level that the guest runs at.
    pub vmpl: u32,
    /// Whether the host attaches the chip's certificates to reports.
    pub attach_certificates: bool,
}

impl Launch {
    /// An ordinary launch of the image called `name`.
    pub fn of_image(name: &str) -> Self {
        let measurement = digest(&SHA384, format!("kcs simulated guest {name}").as_bytes());
        Self {
            measurement: measurement.as_ref().into(),
            policy: 0x3_0000,
            host_data: [0; 32],
            vmpl: 0,
            attach_certificates: true,
        }
    }
}

/// The device of one running guest.
pub struct Guest {
    chip: Chip,
    launch: Launch,
    vmrk: [u8; 32],
    report_id: [u8; 32],
    vcek: EcdsaKeyPair,
    /// The VCEK, the ASK and the ARK.
    certificates: [Vec<u8>; 3],
}

impl Guest {
    /// Starts a guest on `chip`, as it is now.
    pub fn launch(chip: &Chip, launch: Launch) -> Result<Self, Error> {
        let vcek = EcdsaKeyPair::generate(&ECDSA_P384_SHA384_FIXED_SIGNING)?;
        let leaf = chip.vendor.certify(&vcek, &chip_id(chip), chip.committed_tcb)?;
        let certificates = [leaf, chip.vendor.ask.0.clone(), chip.vendor.ark.0.clone()];
        let (vmrk, report_id) = (random()?, random()?);
        Ok(Self { chip: chip.clone(), launch, vmrk, report_id, vcek, certificates })
    }

    /// The VCEK and its chain, in DER, as the vendor's key service would give them.
    pub fn certificates(&self) -> Vec<Vec<u8>> {
        self.certificates.to_vec()
    }

    /// A guest may name its own level or a less privileged one.
    fn check_vmpl(&self, vmpl: u32) -> io::Result<()> {
        require((self.launch.vmpl..=LEAST_PRIVILEGED_VMPL).contains(&vmpl))
    }
}

impl Device for Guest {
    fn report(&mut self, data: &[u8; 64], vmpl: u32) -> io::Result<Report> {
        self.check_vmpl(vmpl)?;
        let committed_tcb = encode(self.chip.committed_tcb);
        let fields: [(usize, &[u8]); _] = [
            (0x000, &3u32.to_le_bytes()),
            (0x008, &self.launch.policy.to_le_bytes()),
            (0x030, &vmpl.to_le_bytes()),
            // ECDSA with P-384 and SHA-384.
            (0x034, &1u32.to_le_bytes()),
            (0x038, &encode(self.chip.current_tcb)),
            // The memory alias check has passed.
            (0x040, &[1 << 5]),
            (0x050, data),
            (0x090, &self.launch.measurement.0),
            (0x0c0, &self.launch.host_data),
            (0x140, &self.report_id),
            // There is no migration agent.
            (0x160, &[0xff; 32]),
            // The reported TCB, which follows the committed one.
            (0x180, &committed_tcb),
            // Genoa's family, model and stepping.
            (0x188, &[0x19, 0x11, 0x01]),
            (0x1a0, &chip_id(&self.chip)),
            (0x1e0, &committed_tcb),
            // The launch TCB.
            (0x1f0, &encode(self.chip.current_tcb)),
        ];
        let mut report = Vec::new();
        for (offset, field) in fields {
            report.resize(offset, 0);
            report.extend(field);
        }
        report.resize(SIGNED_BYTES, 0);
        let signature = self.vcek.sign(&SystemRandom::new(), &report).map_err(io::Error::other)?;
        for scalar in signature.as_ref().chunks(48) {
            report.extend(scalar.iter().rev().chain(&[0; 24]));
        }
        report.resize(REPORT_BYTES, 0);

        let table =
            self.launch.attach_certificates.then(|| certificates::table(&self.certificates));
        Ok(Report { report, certificate_table: table.unwrap_or_default() })
    }

    fn derive_key(&mut self, request: DerivedKey) -> io::Result<Zeroizing<[u8; 32]>> {
        let selected = request.guest_field_select;
        self.check_vmpl(request.vmpl)?;
        require(selected.0 & !KNOWN_FIELDS == 0)?;
        // Without an ID block, the guest's SVN, family and image are zero.
        require(!selected.get_svn() || request.guest_svn == 0)?;
        let mut tcb = encode(self.chip.committed_tcb);
        if selected.get_tcb_version() {
            require(at_most(request.tcb_version.to_le_bytes(), tcb))?;
            tcb = request.tcb_version.to_le_bytes();
        }

        let root = match request.get_root_key_select() {
            0 => Digest::of_parts("vcek", &[&self.chip.secret.0, &tcb]).0,
            _ => self.vmrk,
        };
        let policy = self.launch.policy.to_le_bytes();
        let mixed: [&[u8]; _] = [
            &root,
            &request.vmpl.to_le_bytes(),
            &self.launch.host_data,
            &selected.0.to_le_bytes(),
            if selected.get_guest_policy() { &policy } else { &[] },
            if selected.get_measurement() { &self.launch.measurement.0 } else { &[] },
        ];
        Ok(Zeroizing::new(Digest::of_parts("derived key", &mixed).0))
    }
}

fn chip_id(chip: &Chip) -> Vec<u8> {
    ["id 0", "id 1"].map(|half| Digest::of_parts(half, &[&chip.secret.0]).0).concat()
}

fn require(valid: bool) -> io::Result<()> {
    if valid { Ok(()) } else { Err(io::Error::other("status 0x16, INVALID_PARAM")) }
}
