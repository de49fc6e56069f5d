//! What hardware signs, and the statements that it vouches for.

use std::fs;
use std::sync::LazyLock;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair};
use ciborium::Value as Cbor;
use kcs_attestation::{
    Expectations, Freshness, Hex, Platform, Statement, TimeSource, claimed_time, inspect,
};
use kcs_formats::Digest;
use kcs_fuzz::signing::ISSUER;
use kcs_fuzz::{Parser, join, seeds, shown, split, text, value};
use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use rustls_pki_types::pem::{PemObject, SectionKind};

const NOW: u64 = 1_800_000_000;

static LEAF: LazyLock<EcdsaKeyPair> = LazyLock::new(|| p384(2));

/// The time, the evidence and the files that come with it. Nobody here has the vendors' keys, so
/// whatever passes must measure as a recording does.
pub const RECORDED: Parser = Parser {
    name: "recorded_evidence",
    check: |input| {
        static GENUINE: LazyLock<Vec<Vec<u8>>> =
            LazyLock::new(|| recordings().iter().filter_map(|it| measure(it)).collect());
        assert!(GENUINE.contains(&measure(input)?));
        Some(())
    },
    seeds: recordings,
};

/// The payload of a Nitro document, which then gets its leaf's signature.
pub const NITRO: Parser = Parser {
    name: "nitro",
    check: |payload| {
        let header = || Cbor::Bytes(b"\xa1\x01\x38\x22".into());
        let signed = cbor(vec!["Signature1".into(), header(), b""[..].into(), payload.into()]);
        let signature = LEAF.sign(&SystemRandom::new(), &signed).unwrap();
        let (unprotected, signature) = (Cbor::Map(Vec::new()), signature.as_ref().into());
        let document = cbor(vec![header(), unprotected, payload.into(), signature]);
        claimed_time(&document);
        let mut expected = Expectations::default();
        expected.simulated_vendor_root = root_of(payload);
        let recorded = shown(inspect(&document, &[], &expected, NOW))?;
        assert!(recorded.measurement().len() == 48 && !recorded.debug());
        Some(())
    },
    seeds: || vec![nitro_payload()],
};

/// A quote, which then gets signed, and the values of its PCRs.
pub const TPM: Parser = Parser {
    name: "tpm",
    check: |input| {
        let [quote, pcrs] = split(input);
        let scalars = ISSUER.signature(quote);
        let signature = [b"\0\x18\0\x0b\0\x20", &scalars[..32], b"\0\x20", &scalars[32..]].concat();
        let evidence = shown(kcs_attestation::tpm::evidence(quote, &signature, pcrs))?;
        let mut expected = Expectations::default();
        expected.tpm.attestation_keys = vec![Hex(ISSUER.public().p256_point()?.into())];
        let recorded = shown(inspect(&evidence, &[], &expected, NOW))?;
        assert_eq!(recorded.measurement(), Digest::of(pcrs).0);
        Some(())
    },
    seeds: || {
        let (start, selection) =
            (b"\xffTCG\x80\x18\0\x01k\0\x01n", b"\0\0\0\x01\0\x0b\x03\x80\0\0");
        let quote = [&start[..], &[0; 25], selection, b"\0\x20", &Digest::of([1; 32]).0].concat();
        vec![join(&[&quote, &[1; 32]])]
    },
};

pub const STATEMENT: Parser = Parser {
    name: "statement",
    check: |input| {
        let statement = shown(Statement::parse_unverified(input))?;
        assert_eq!(Statement::parse_unverified(&statement.to_bytes()).unwrap(), statement);
        Some(())
    },
    seeds: || vec![statement(String::new()).to_bytes()],
};

pub fn statement(subject: String) -> Statement {
    Statement {
        nonce: vec![1; 32],
        tls_key: [2; 32],
        service_ca: vec![3],
        deployment: kcs_governance::NO_DEPLOYMENT.into(),
        epoch: 1,
        policy_hash: String::new(),
        platform: Platform::Simulator,
        freshness: Freshness::CrashSafe,
        time_source: TimeSource::HostClock,
        receipt_key: vec![4; 32],
        subject,
    }
}

fn measure(input: &[u8]) -> Option<Vec<u8>> {
    let [at, evidence, files @ ..] = split::<5>(input);
    let files: Vec<_> = files.into_iter().filter(|it| !it.is_empty()).map(Vec::from).collect();
    let mut expected = Expectations::default();
    expected.allow_debug = true;
    let recorded = shown(inspect(evidence, &files, &expected, text(at)?.parse().ok()?))?;
    Some(recorded.measurement().into())
}

/// Each with its files in DER, which the fuzzer can change better, and the first few in PEM too.
fn recordings() -> Vec<Vec<u8>> {
    let mut inputs = Vec::new();
    for platform in ["nitro", "snp", "tpm"] {
        for (index, folder) in seeds::vectors(&format!("attestation/{platform}")).iter().enumerate()
        {
            let read = |name: &str| fs::read(folder.join(name)).unwrap_or_default();
            let at = value(&read("expect.json")).and_then(|it| it["at"].as_u64()).unwrap_or(NOW);
            let pem = [read("leaf.pem"), read("chain.pem"), read("ak.pem")].concat();
            let sections = <(SectionKind, Vec<u8>)>::pem_slice_iter(&pem);
            let der: Vec<_> = sections.flat_map(|section| section.unwrap().1).collect();
            for files in [&der].into_iter().chain((index == 0).then_some(&pem)) {
                let (at, evidence) = (at.to_string(), read("evidence.bin"));
                inputs.push(join(&[at.as_bytes(), &evidence, files, &read("signature.bin")]));
            }
        }
    }
    inputs
}

fn nitro_payload() -> Vec<u8> {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(1));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let [root_key, leaf_key] =
        [&p384(1), &LEAF].map(|key| KeyPair::try_from(key.to_pkcs8v1().unwrap().as_ref()).unwrap());
    let root = authority.self_signed(&root_key).unwrap();
    let leaf = CertificateParams::default().signed_by(&leaf_key, &Issuer::new(authority, root_key));
    let pcrs = (0..3).map(|index: u8| (index.into(), [1; 48][..].into()));
    let members = [
        ("module_id", "i-0-enc0".into()),
        ("digest", "SHA384".into()),
        ("timestamp", (NOW * 1000).into()),
        ("pcrs", Cbor::Map(pcrs.collect())),
        ("certificate", leaf.unwrap().der()[..].into()),
        ("cabundle", Cbor::Array(vec![root.der()[..].into()])),
        ("public_key", Cbor::Null),
        ("user_data", [2; 32][..].into()),
        ("nonce", Cbor::Null),
    ];
    cbor(Cbor::Map(members.map(|(name, value)| (name.into(), value)).into()))
}

/// Trusting whichever root a payload names lets a changed one reach the checks of the chain.
fn root_of(payload: &[u8]) -> Option<Hex> {
    let members = ciborium::from_reader::<Cbor, _>(payload).ok()?.into_map().ok()?;
    let (_, bundle) = members.iter().find(|(name, _)| name.as_text() == Some("cabundle"))?;
    Some(Hex(Digest::of(bundle.as_array()?.first()?.as_bytes()?).0.into()))
}

fn p384(seed: u8) -> EcdsaKeyPair {
    // An ECPrivateKey of RFC 5915.
    let der =
        [&b"\x30\x3e\x02\x01\x01\x04\x30"[..], &[seed; 48], b"\xa0\x07\x06\x05\x2b\x81\x04\0\x22"];
    EcdsaKeyPair::from_private_key_der(&ECDSA_P384_SHA384_FIXED_SIGNING, &der.concat()).unwrap()
}

fn cbor(value: impl Into<Cbor>) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(&value.into(), &mut bytes).unwrap();
    bytes
}
