//! The checks on a live peer's statement, over simulator evidence.

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use kcs_attestation::{
    Attested, Error, Expectations, Freshness, Hex, Platform, Session, Statement, TimeSource,
    binding, inspect, simulator, verify,
};

use crate::refusal;

const MEASUREMENT: [u8; 32] = [0x4d; 32];
const SESSION: Session<'_> = Session { nonce: &[0x4e; 32], tls_key: [0x4b; 32] };

#[test]
fn the_expected_peer_is_attested() {
    let attested = expecting(|_| {}).unwrap();
    assert_eq!(attested.statement(), &statement());
    assert_eq!(attested.measurement(), MEASUREMENT);
    assert!(!attested.debug());
}

#[test]
fn the_binding_is_stable() {
    // printf 'kcs attestation statement\0{}' | sha256sum
    assert_eq!(
        hex::encode(binding(b"{}")),
        "a4d509aa467481785aef54fe1cbabcfdc4d6d5a876c00ae1708d069ce58e3de0"
    );
}

#[test]
fn the_simulator_needs_its_root_pinned() {
    assert_eq!(expecting(|e| e.simulator_root = None).unwrap_err(), Error::Simulator);
    assert_eq!(refusal(expecting(|e| e.simulator_root = Some(Hex(vec![1; 32])))), "simulator");

    let saved = evidence_for(b"");
    assert_eq!(refusal(inspect(&saved, &[], &Expectations::default(), 0)), "simulator");
    assert_eq!(inspect(&saved, &[], &expectations(), 0).unwrap().platform(), Platform::Simulator);
}

#[test]
fn weak_expectations_accept_nobody() {
    assert_eq!(refusal(expecting(|e| e.measurements.clear())), "expectations");
    assert_eq!(refusal(expecting(|e| e.measurements.push(Hex(vec![0; 48])))), "expectations");
    assert_eq!(refusal(expecting(|e| e.measurements.push(Hex(vec![])))), "expectations");
    assert_eq!(refusal(expecting(|e| e.deployment = None)), "expectations");
    expecting(|e| e.policy_hashes.clear()).unwrap();
}

#[test]
fn a_short_nonce_is_refused() {
    let session = Session { nonce: &[7; 15], ..SESSION };
    let text = Statement { nonce: session.nonce.to_vec(), ..statement() }.to_bytes();
    let result = verify(&text, &evidence_for(&text), &[], &session, &expectations(), 0);
    assert_eq!(refusal(result), "expectations");
}

#[test]
fn other_code_is_refused() {
    let error = expecting(|e| e.measurements = vec![Hex(vec![1]), Hex(vec![2])]).unwrap_err();
    let found = hex::encode(MEASUREMENT);
    assert_eq!(error.to_string(), format!("expected the measurement 01 or 02, found {found}"));
    assert_eq!(refusal(expecting(|e| e.measurements[0].0.truncate(31))), "measurement");
    assert_eq!(refusal(expecting(|e| e.measurements[0].0.push(0))), "measurement");
    expecting(|e| e.measurements.insert(0, Hex(vec![1; 32]))).unwrap();
}

#[test]
fn a_replayed_or_relayed_statement_is_refused() {
    assert_eq!(refusal(stating(|s| s.nonce[0] ^= 1)), "nonce");
    assert_eq!(refusal(stating(|s| s.tls_key[0] ^= 1)), "tls_key");
}

#[test]
fn another_deployment_or_policy_is_refused() {
    assert_eq!(refusal(stating(|s| s.deployment.push('x'))), "deployment");
    assert_eq!(refusal(stating(|s| s.policy_hash.push('x'))), "policy_hash");
}

#[test]
fn weaker_freshness_is_refused() {
    let mut expected = expectations();
    expected.min_freshness = Some(Freshness::TpmCounter);
    assert_eq!(refusal(check(&statement().to_bytes(), &expected)), "freshness");
    let stronger = Statement { freshness: Freshness::External, ..statement() };
    check(&stronger.to_bytes(), &expected).unwrap();
    expecting(|e| e.min_freshness = Some(Freshness::CrashSafe)).unwrap();
}

#[test]
fn a_statement_cannot_claim_more_than_its_platform() {
    assert_eq!(refusal(stating(|s| s.platform = Platform::Nitro)), "platform");
    assert_eq!(refusal(stating(|s| s.freshness = Freshness::TpmCounter)), "freshness");
    assert_eq!(refusal(stating(|s| s.time_source = TimeSource::Nsm)), "time_source");
    stating(|s| s.time_source = TimeSource::Database).unwrap();
}

#[test]
fn unknown_members_are_ignored() {
    let attested = editing("{", r#"{"later":{"a":[1.5]},"#).unwrap();
    assert_eq!(attested.statement(), &statement());
}

#[test]
fn an_ill_formed_statement_is_refused() {
    for (old, new, rule) in [
        ("{", r#"{"epoch":3,"#, "malformed"),
        ("{", r#"{"later":1,"l\u0061ter":1,"#, "malformed"),
        ("}", "}{}", "malformed"),
        (r#""epoch""#, r#""era""#, "malformed"),
        (r#""version""#, r#""edition""#, "malformed"),
        (r#""version":1"#, r#""version":2"#, "unsupported"),
        ("4b4b", "4b", "malformed"),
        ("crash-safe", "bulletproof", "malformed"),
        ("{", &format!("{:16384}", "{"), "too_large"),
    ] {
        assert_eq!(refusal(editing(old, new)), rule, "{old}");
    }
}

#[test]
fn no_byte_of_statement_or_evidence_can_change() {
    let text = statement().to_bytes();
    let evidence = evidence_for(&text);
    let check =
        |text: &[u8], evidence: &[u8]| verify(text, evidence, &[], &SESSION, &expectations(), 0);
    let flipped = |bytes: &[u8], at: usize| {
        let mut bytes = bytes.to_vec();
        bytes[at] ^= 1 << (at % 8);
        bytes
    };

    for at in 0..text.len() {
        assert_eq!(refusal(check(&flipped(&text, at), &evidence)), "binding");
    }
    for at in 0..evidence.len() {
        check(&text, &flipped(&evidence, at)).unwrap_err();
        check(&text, &evidence[..at]).unwrap_err();
    }
    assert_eq!(refusal(check(&text, &flipped(&evidence, evidence.len() - 40))), "signature");
    assert_eq!(refusal(check(&text, &[&evidence[..], &[0]].concat())), "malformed");
}

fn expecting(change: fn(&mut Expectations)) -> Result<Attested, Error> {
    let mut expected = expectations();
    change(&mut expected);
    check(&statement().to_bytes(), &expected)
}

fn stating(change: fn(&mut Statement)) -> Result<Attested, Error> {
    let mut statement = statement();
    change(&mut statement);
    check(&statement.to_bytes(), &expectations())
}

fn editing(old: &str, new: &str) -> Result<Attested, Error> {
    let text = String::from_utf8(statement().to_bytes()).unwrap();
    check(text.replacen(old, new, 1).as_bytes(), &expectations())
}

fn check(statement: &[u8], expected: &Expectations) -> Result<Attested, Error> {
    verify(statement, &evidence_for(statement), &[], &SESSION, expected, 0)
}

fn evidence_for(statement: &[u8]) -> Vec<u8> {
    simulator::evidence(&root(), &MEASUREMENT, &binding(statement))
}

fn root() -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&[0x52; 32]).unwrap()
}

fn statement() -> Statement {
    Statement {
        nonce: SESSION.nonce.to_vec(),
        tls_key: SESSION.tls_key,
        service_ca: vec![0x30, 0],
        deployment: "ours".into(),
        epoch: 3,
        policy_hash: "sha256:policy".into(),
        platform: Platform::Simulator,
        freshness: Freshness::CrashSafe,
        time_source: TimeSource::HostClock,
        receipt_key: Vec::new(),
        subject: String::new(),
    }
}

fn expectations() -> Expectations {
    let mut expected = Expectations::default();
    expected.simulator_root = Some(root().public_key().as_ref().into());
    expected.measurements = vec![Hex(MEASUREMENT.into())];
    expected.deployment = Some("ours".into());
    expected.policy_hashes = vec!["sha256:older".into(), "sha256:policy".into()];
    expected
}
