//! AWS's Enclave Image Format, version 4.
//!
//! AWS's own crate for it links OpenSSL and the AWS SDK, to sign images. Ours are not signed.

use aws_lc_rs::digest::{Context, SHA384, digest};
use kcs_attestation::{Hex, Platform};
use serde_json::json;

use super::executable::Architecture;
use super::{Parts, Unfit};

/// An enclave has no PCI bus and no keyboard, and ends when its kernel restarts.
const COMMAND_LINE: &str = "console=ttyS0 reboot=k panic=-1 pci=off random.trust_cpu=on \
                            i8042.noaux i8042.nomux i8042.nopnp i8042.dumbkbd";
const VERSION: u16 = 4;
const HEADER_BYTES: usize = 548;
const SECTION_SLOTS: usize = 32;

/// What `nitro-cli run-enclave` starts.
pub struct NitroImage {
    /// The EIF.
    pub file: Vec<u8>,
    /// PCR0 covers everything, PCR1 the kernel with its command line and modules, and PCR2 the
    /// enclave and its config.
    pub pcrs: [Hex; 3],
}

impl NitroImage {
    /// Builds and measures it.
    pub fn build(parts: &Parts) -> Result<Self, Unfit> {
        let architecture = parts.check(Platform::Nitro)?;
        let (kernel, line) = (&parts.kernel, parts.command_line(COMMAND_LINE)?.as_bytes());
        let ([system, service], metadata) = (parts.ramdisks(), metadata());
        let sections: [(_, &[u8]); _] = [
            (Section::Kernel, kernel),
            (Section::CommandLine, line),
            (Section::Metadata, metadata.as_bytes()),
            (Section::Ramdisk, &system),
            (Section::Ramdisk, &service),
        ];
        let pcrs = [
            pcr(&[kernel, line, &system, &service]),
            pcr(&[kernel, line, &system]),
            pcr(&[&service]),
        ];
        Ok(Self { file: encode(architecture, &sections), pcrs })
    }

    /// All three PCRs, as a client pins them. PCR0 alone does not cover where each section ends.
    pub fn measurement(&self) -> Hex {
        Hex(self.pcrs.iter().flat_map(|pcr| pcr.0.iter().copied()).collect())
    }
}

#[derive(Clone, Copy)]
enum Section {
    Kernel = 1,
    CommandLine = 2,
    Ramdisk = 3,
    Metadata = 5,
}

fn encode(architecture: Architecture, sections: &[(Section, &[u8])]) -> Vec<u8> {
    let (mut offsets, mut sizes, mut body) = (Vec::new(), Vec::new(), Vec::new());
    for &(section, data) in sections {
        let size = (data.len() as u64).to_be_bytes();
        offsets.extend(((HEADER_BYTES + body.len()) as u64).to_be_bytes());
        sizes.extend(size);
        body.extend((section as u16).to_be_bytes());
        body.extend([0; 2]); // flags
        body.extend(size);
        body.extend(data);
    }
    offsets.resize(SECTION_SLOTS * size_of::<u64>(), 0);
    sizes.resize(SECTION_SLOTS * size_of::<u64>(), 0);

    let header = [
        b".eif".as_slice(),
        &VERSION.to_be_bytes(),
        &u16::from(architecture == Architecture::Arm64).to_be_bytes(),
        &[0; 18], // default memory and processors, which nothing reads; reserved
        &(sections.len() as u16).to_be_bytes(),
        &offsets,
        &sizes,
        &[0; 4], // reserved
    ]
    .concat();
    let mut checksum = crc32fast::Hasher::new();
    checksum.update(&header);
    checksum.update(&body);
    [header, checksum.finalize().to_be_bytes().to_vec(), body].concat()
}

/// Required, but not measured.
fn metadata() -> String {
    let version = env!("CARGO_PKG_VERSION");
    let metadata = json!({
        "ImageName": "kcs",
        "ImageVersion": version,
        "BuildMetadata": {
            "BuildTime": "1970-01-01T00:00:00+00:00",
            "BuildTool": "kcs",
            "BuildToolVersion": version,
            "OperatingSystem": "Linux",
            "KernelVersion": "Unknown",
        },
        "DockerInfo": {},
        "CustomMetadata": {},
    });
    metadata.to_string()
}

/// A register of zeros, extended once with the hash of `content`.
fn pcr(content: &[&[u8]]) -> Hex {
    let mut hash = Context::new(&SHA384);
    content.iter().for_each(|piece| hash.update(piece));
    digest(&SHA384, &[&[0; 48], hash.finish().as_ref()].concat()).as_ref().into()
}
