//! Checks that AMD vouches for the key that signed a report, on that chip and that firmware.

use aws_lc_rs::signature::{ECDSA_P384_SHA384_FIXED, RSA_PSS_2048_8192_SHA384};
#[cfg(feature = "hardware")]
use sev::certs::snp::builtin::{genoa, milan, turin};
use x509_parser::asn1_rs::{FromDer, Oid, oid};

use super::report::{Report, Signer};
use crate::evidence::Verifier;
use crate::hardware::chain::{self, Certificate};
use crate::hardware::files::Files;
use crate::{Error, Generation, Hex, Tcb};

const BOOTLOADER: Oid<'_> = oid!(1.3.6.1.4.1.3704.1.3.1);
const TEE: Oid<'_> = oid!(1.3.6.1.4.1.3704.1.3.2);
const SNP: Oid<'_> = oid!(1.3.6.1.4.1.3704.1.3.3);
const MICROCODE: Oid<'_> = oid!(1.3.6.1.4.1.3704.1.3.8);
const FMC: Oid<'_> = oid!(1.3.6.1.4.1.3704.1.3.9);
const HARDWARE_ID: Oid<'_> = oid!(1.3.6.1.4.1.3704.1.4);
const PROVIDER: Oid<'_> = oid!(1.3.6.1.4.1.3704.1.5);

/// Lets a VCEK come without its chain. Trust rests on the roots' fingerprints alone.
#[cfg(feature = "hardware")]
const PUBLISHED_CAS: [&[u8]; 6] =
    [milan::ASK, milan::ARK, genoa::ASK, genoa::ARK, turin::ASK, turin::ARK];
#[cfg(not(feature = "hardware"))]
const PUBLISHED_CAS: [&[u8]; 0] = [];

/// Returns the generation whose root vouches for `report`.
pub(super) fn check(
    report: &Report<'_>,
    files: &Files,
    verifier: &Verifier<'_>,
) -> Result<Generation, Error> {
    let published = Files::parse(&PUBLISHED_CAS.map(<[u8]>::to_vec))?;
    let pool = files.certificates.iter().chain(&published.certificates);
    let pool = pool.map(|der| Certificate::parse(der)).collect::<Result<Vec<_>, _>>()?;

    let signer = report.signer()?;
    let leaf = find_leaf(&pool, signer)?;
    if !leaf.has_signed(&ECDSA_P384_SHA384_FIXED, &report.signed(), &report.signature()?) {
        return Err(Error::Signature("SEV-SNP report"));
    }

    let intermediate = find_issuer(&pool, leaf)?;
    let root = find_issuer(&pool, intermediate)?;
    let generation = generation_of_root(root.fingerprint(), verifier)?;
    chain::validate(&[leaf, intermediate, root], &RSA_PSS_2048_8192_SHA384, files, verifier)?;

    check_processor(report, generation)?;
    check_tcb(report, leaf, generation)?;
    match signer {
        Signer::Vcek => check_chip(report, leaf)?,
        Signer::Vlek => {}
    }
    Ok(generation)
}

fn find_leaf<'a>(
    pool: &'a [Certificate<'a>],
    signer: Signer,
) -> Result<&'a Certificate<'a>, Error> {
    let (marker, wanted) = match signer {
        Signer::Vcek => (HARDWARE_ID, "the certificate of the VCEK that signed it"),
        Signer::Vlek => (PROVIDER, "the certificate of the VLEK that signed it"),
    };
    pool.iter().find(|leaf| extension(leaf, &marker).is_some()).ok_or(Error::Missing(wanted))
}

fn find_issuer<'a>(
    pool: &'a [Certificate<'a>],
    certificate: &Certificate<'_>,
) -> Result<&'a Certificate<'a>, Error> {
    let issuer = pool.iter().find(|issuer| certificate.names_as_issuer(issuer));
    issuer.ok_or(Error::Missing(
        "the chain from its leaf to AMD's root, which for a VLEK has the ASVK",
    ))
}

fn generation_of_root(found: Hex, verifier: &Verifier<'_>) -> Result<Generation, Error> {
    let roots = &verifier.roots;
    match found.to_string() {
        root if root == roots.milan => Ok(Generation::Milan),
        root if root == roots.genoa => Ok(Generation::Genoa),
        root if root == roots.turin => Ok(Generation::Turin),
        _ if verifier.accepts_simulated(&found) => Ok(Generation::Genoa),
        _ => Err(Error::UntrustedRoot { expected: "AMD's Milan, Genoa or Turin root", found }),
    }
}

fn check_processor(report: &Report<'_>, generation: Generation) -> Result<(), Error> {
    match (generation, report.cpuid()) {
        (_, None)
        | (Generation::Milan, Some([0x19, 0x00..=0x0f]))
        | (Generation::Genoa, Some([0x19, 0x10..=0x1f | 0xa0..=0xaf]))
        | (Generation::Turin, Some([0x1a, 0x00..=0x11])) => Ok(()),
        (_, Some([family, model])) => Err(Error::Endorsement {
            what: "generation",
            certified: generation.to_string(),
            reported: format!("family {family:#04x}, model {model:#04x}"),
        }),
    }
}

/// Without this, whoever broke old firmware could claim any TCB under that firmware's key.
fn check_tcb(
    report: &Report<'_>,
    leaf: &Certificate<'_>,
    generation: Generation,
) -> Result<(), Error> {
    let level = |id| match extension(leaf, &id).map(u8::from_der) {
        Some(Ok(([], level))) => Ok(level),
        _ => Err(Error::malformed("AMD certificate", format_args!("it has no level in {id}"))),
    };
    let certified = Tcb {
        fmc: if generation == Generation::Turin { level(FMC)? } else { 0 },
        bootloader: level(BOOTLOADER)?,
        tee: level(TEE)?,
        snp: level(SNP)?,
        microcode: level(MICROCODE)?,
    };
    let reported = Tcb::decode(report.reported_tcb(), generation);
    if certified != reported {
        let (certified, reported) = (format!("{certified:?}"), format!("{reported:?}"));
        return Err(Error::Endorsement { what: "firmware", certified, reported });
    }
    Ok(())
}

fn check_chip(report: &Report<'_>, leaf: &Certificate<'_>) -> Result<(), Error> {
    // The id is bare bytes rather than DER. Turin's has 8, which the report pads with zeros.
    let mut certified = extension(leaf, &HARDWARE_ID).unwrap_or_default().to_vec();
    if certified.len() == 8 {
        certified.resize(64, 0);
    }
    if certified != report.chip_id() {
        let (certified, reported) = (hex::encode(certified), hex::encode(report.chip_id()));
        return Err(Error::Endorsement { what: "chip", certified, reported });
    }
    Ok(())
}

fn extension<'a>(certificate: &'a Certificate<'_>, id: &Oid<'_>) -> Option<&'a [u8]> {
    let mut extensions = certificate.0.iter_extensions();
    extensions.find(|extension| extension.oid == *id).map(|extension| extension.value)
}
