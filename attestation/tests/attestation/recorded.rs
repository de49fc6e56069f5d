//! Evidence that real machines made.

use std::path::PathBuf;

use kcs_attestation::{Error, Expectations, Hex, Recorded, claimed_time, inspect};
use rustls_pki_types::CertificateDer;
use rustls_pki_types::pem::PemObject;
use serde_json::Value;

use crate::{refusal, vectors};

const MUTATIONS_PER_CASE: usize = 120;

#[test]
fn every_case_gives_its_verdict_and_facts() {
    for case in cases("") {
        let (name, facts) = (&case.name, &case.facts);
        match facts["reason"].as_str() {
            None => {
                let recorded = case.inspect().unwrap_or_else(|error| panic!("{name}: {error}"));
                assert_eq!(recorded.platform().as_str(), facts["platform"], "{name}");
                assert_eq!(hex::encode(recorded.measurement()), facts["measurement"], "{name}");
                assert_eq!(recorded.debug(), facts["debug"] == true, "{name}");
            }
            Some("bad-signature") => assert_eq!(refusal(case.inspect()), "signature"),
            Some("untrusted-root") => assert_eq!(refusal(case.inspect()), "chain"),
            Some(other) => panic!("{name}: {other}"),
        }
    }
}

#[test]
fn debug_evidence_needs_the_opt_in() {
    for mut case in valid_cases("") {
        case.expected.allow_debug = false;
        let expected = (case.facts["debug"] == true).then_some(Error::Debug);
        assert_eq!(case.inspect().err(), expected, "{}", case.name);
    }
}

#[test]
fn a_chain_holds_for_exactly_its_lifetime() {
    for mut case in valid_cases("nitro").chain(valid_cases("snp")) {
        let [first, last] =
            ["not_before", "not_after"].map(|key| case.facts[key].as_u64().unwrap());
        for (at, holds) in [(first - 1, false), (first, true), (last, true), (last + 1, false)] {
            case.at = at;
            let rule = case.inspect().err().map(|error| error.rule());
            assert_eq!(rule, (!holds).then_some("expired"), "{} at {at}", case.name);
        }
    }
}

#[test]
fn only_nitro_evidence_has_a_time() {
    for case in cases("") {
        let expected = case.name.starts_with("nitro").then_some(case.at);
        assert_eq!(claimed_time(&case.evidence), expected, "{}", case.name);
    }
}

#[test]
fn a_pinned_measurement_applies() {
    for mut case in valid_cases("") {
        case.expected.measurements = vec![Hex(vec![1; 48])];
        assert_eq!(refusal(case.inspect()), "measurement", "{}", case.name);
    }
}

#[test]
fn a_tcb_floor_applies_to_each_component() {
    for mut case in valid_cases("snp") {
        let generation = case.facts["generation"].as_str().unwrap().parse().unwrap();
        let reported = case.facts["reported_tcb"].clone();
        let mut with_floor = |floor: &Value| {
            let floor = serde_json::from_value(floor.clone()).unwrap();
            case.expected.snp.min_tcb.insert(generation, floor);
            case.inspect()
        };

        with_floor(&reported).unwrap();
        for (name, level) in reported.as_object().unwrap() {
            let mut floor = reported.clone();
            floor[name] = (level.as_u64().unwrap() + 1).into();
            let error = with_floor(&floor).unwrap_err();
            assert!(matches!(error, Error::Tcb { component, .. } if component == name), "{error}");
        }
    }
}

#[test]
fn a_vcek_needs_no_chain_but_a_vlek_does() {
    for mut case in valid_cases("snp") {
        case.files.truncate(1);
        let expected = (case.facts["signing_key"] == "vlek").then_some("missing");
        assert_eq!(case.inspect().err().map(|error| error.rule()), expected, "{}", case.name);
        case.files.clear();
        assert_eq!(refusal(case.inspect()), "missing");
    }
}

#[test]
fn certificates_may_be_der_or_pem_in_any_order() {
    for mut case in valid_cases("snp/milan-v3-vlek") {
        let pem = String::from_utf8(case.files.concat()).unwrap();
        let der = der_of(pem.as_bytes());
        let from_windows = format!("\u{feff}{}", pem.replace('\n', "\r\n")).into_bytes();
        for files in [vec![from_windows], vec![der.concat()], der.into_iter().rev().collect()] {
            case.files = files;
            case.inspect().unwrap();
        }
    }
}

#[test]
fn another_chips_certificate_is_refused() {
    for (mut case, other) in valid_cases("snp/genoa-v5").zip(valid_cases("snp/genoa-v3")) {
        case.files = other.files;
        assert_eq!(refusal(case.inspect()), "signature");
    }
}

#[test]
fn a_bare_quote_needs_its_key_and_signature() {
    for case in valid_cases("tpm") {
        for file in &case.files {
            let result = inspect(&case.evidence, std::slice::from_ref(file), &case.expected, 0);
            assert_eq!(refusal(result), "missing");
        }
    }
}

#[test]
fn real_pcr_values_match_their_quote() {
    for mut case in valid_cases("tpm") {
        let value = |index: u8| case.facts["pcrs"][index.to_string()].as_str().unwrap();
        let values = hex::decode((0..24).map(value).collect::<String>()).unwrap();
        let signature = case.files.pop().unwrap();
        case.evidence =
            kcs_attestation::tpm::evidence(&case.evidence, &signature, &values).unwrap();
        case.expected.tpm.pcrs = (0..24).collect();
        case.inspect().unwrap();
    }
}

#[test]
fn no_changed_evidence_is_accepted() {
    let mut random = fastrand::Rng::with_seed(1);
    for case in valid_cases("") {
        for _ in 0..MUTATIONS_PER_CASE {
            let changed = mutate(&case.evidence, &mut random);
            claimed_time(&changed);
            let result = inspect(&changed, &case.files, &case.expected, case.at);
            assert!(result.is_err(), "{}: accepted {}", case.name, hex::encode(changed));
        }
    }
}

#[test]
fn no_change_to_the_signed_part_of_a_leaf_or_intermediate_is_accepted() {
    let mut random = fastrand::Rng::with_seed(2);
    for case in valid_cases("snp/milan-v3-vlek") {
        let chain = der_of(&case.files.concat());
        for round in 0..2 * MUTATIONS_PER_CASE {
            let mut files = chain.clone();
            let (original, changed) = (&chain[round % 2], &mut files[round % 2]);
            *changed = mutate(original, &mut random);

            // The signed part is the second SEQUENCE, and both have two bytes of length.
            let signed = 4..8 + usize::from(u16::from_be_bytes([original[6], original[7]]));
            let intact = changed.get(signed.clone()) == original.get(signed);
            let result = inspect(&case.evidence, &files, &case.expected, case.at);
            assert!(result.is_err() || intact, "accepted round {round}");
        }
    }
}

#[test]
fn unusable_input_is_refused() {
    let check = |evidence: &[u8], files: &[Vec<u8>]| {
        refusal(inspect(evidence, files, &Expectations::default(), 0))
    };
    assert_eq!(check(b"", &[]), "malformed");
    assert_eq!(check(b"hello", &[]), "malformed");
    assert_eq!(check(&[0x84; 17 * 1024], &[]), "malformed");
    assert_eq!(check(&[0x84; 17 * 1024 + 1], &[]), "too_large");
    for major_type in [0x5b, 0x7b, 0x9b, 0xbb] {
        let endless = [0x84, major_type, 0x7f, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff];
        assert_eq!(check(&endless, &[]), "malformed");
    }

    for case in valid_cases("snp/turin") {
        let pem = |label| format!("-----BEGIN {label}-----\nMAA=\n-----END {label}-----\n");
        let unclosed = "-----BEGIN CERTIFICATE-----\n".into();
        for file in [String::new(), "text".into(), pem("CERTIFICATE"), pem("OTHER"), unclosed] {
            assert_eq!(check(&case.evidence, &[file.into_bytes()]), "malformed");
        }
        assert_eq!(check(&case.evidence, &vec![case.files[0].clone(); 9]), "too_large");
        assert_eq!(check(&case.evidence, &[case.files[0].repeat(17)]), "too_large");
        assert_eq!(check(&case.evidence, &[vec![0x30; 64 * 1024 + 1]]), "too_large");
    }
}

struct Case {
    name: String,
    facts: Value,
    evidence: Vec<u8>,
    files: Vec<Vec<u8>>,
    expected: Expectations,
    at: u64,
}

impl Case {
    fn read(name: String, folder: PathBuf) -> Self {
        let facts = vectors::json(&folder.join("expect.json"));
        let read = |file| std::fs::read(folder.join(file)).ok();
        let files = ["leaf.pem", "chain.pem", "ak.pem", "signature.bin"];
        let mut expected = Expectations::default();
        expected.allow_debug = true;
        Self {
            name,
            evidence: read("evidence.bin").unwrap(),
            files: files.into_iter().filter_map(read).collect(),
            expected,
            at: facts["at"].as_u64().unwrap_or(0),
            facts,
        }
    }

    fn inspect(&self) -> Result<Recorded, Error> {
        inspect(&self.evidence, &self.files, &self.expected, self.at)
    }
}

/// The cases whose names start with `prefix`.
fn cases(prefix: &str) -> Vec<Case> {
    let Some(root) = vectors::folder("attestation") else { return Vec::new() };
    let mut cases = Vec::new();
    for platform in ["nitro", "snp", "tpm"] {
        for folder in vectors::entries(&root.join(platform)) {
            let name = format!("{platform}/{}", folder.file_name().unwrap().display());
            if name.starts_with(prefix) {
                cases.push(Case::read(name, folder));
            }
        }
    }
    assert!(!cases.is_empty(), "no case starts with {prefix}");
    cases
}

fn valid_cases(prefix: &str) -> impl Iterator<Item = Case> {
    cases(prefix).into_iter().filter(|case| case.facts["verdict"] == "valid")
}

fn der_of(pem: &[u8]) -> Vec<Vec<u8>> {
    CertificateDer::pem_slice_iter(pem).map(|der| der.unwrap().to_vec()).collect()
}

/// `original` with one change.
fn mutate(original: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = original.to_vec();
    let at = random.usize(..bytes.len());
    match random.u8(..8) {
        0 => bytes.truncate(at),
        1 => bytes.insert(at, random.u8(..)),
        2 => drop(bytes.remove(at)),
        3 => bytes[at] ^= random.u8(1..),
        _ => bytes[at] ^= 1 << random.u8(..8),
    }
    bytes
}
