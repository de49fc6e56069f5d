//! Nitro documents.

use ciborium::Value;

use super::pki::{self, DIGITAL_SIGNATURE, Draft, EC_KEYS};
use super::{Exchange, Machine};
use crate::{Freshness, Hex, Platform, TimeSource};

const PCRS: [[u8; 48]; 4] = [[0xa0; 48], [0xa1; 48], [0xa2; 48], [0xa3; 48]];

#[test]
fn a_document_binds_the_session() {
    Nsm::new().assert_binds_the_session();
}

#[test]
fn a_client_does_not_trust_the_test_root() {
    assert_eq!(Nsm::new().exchange().verify_as_a_client().unwrap_err().rule(), "chain");
}

#[test]
fn the_module_gives_time_but_no_counter() {
    Nsm::new().stating(|s| s.time_source = TimeSource::Nsm).verify().unwrap();
    assert_eq!(Nsm::new().stating(|s| s.freshness = Freshness::TpmCounter).refusal(), "freshness");
}

#[test]
fn only_user_data_carries_the_binding() {
    let in_the_nonce = editing(|fields| {
        let binding = std::mem::replace(field(fields, "user_data"), Value::Null);
        fields.push(("nonce".into(), binding));
    });
    assert_eq!(in_the_nonce.refusal(), "binding");
    let longer = editing(|fields| field(fields, "user_data").as_bytes_mut().unwrap().push(0));
    assert_eq!(longer.refusal(), "binding");
}

#[test]
fn a_pin_may_cover_three_pcrs() {
    let pinning = |pcrs: &[[u8; 48]]| {
        Nsm::new().exchange().with(|x| x.expected.measurements = vec![Hex(pcrs.concat())])
    };
    assert_eq!(pinning(&PCRS[..3]).verify().unwrap().measurement(), PCRS[0]);
    assert_eq!(pinning(&PCRS[..2]).refusal(), "measurement");
    pinning(&[PCRS[0], PCRS[1], PCRS[3]]).assert_refused("measurement", &hex::encode(PCRS[2]));
}

#[test]
fn any_zero_image_pcr_means_debug() {
    for index in 0..3 {
        let mut nsm = Nsm::new();
        nsm.pcrs[index] = [0; 48];
        let exchange = nsm.exchange();
        assert_eq!(exchange.refusal(), "debug");
        let allowed = exchange.with(|x| {
            x.expected.allow_debug = true;
            x.expected.measurements.push(Hex(vec![0; 48]));
        });
        assert!(allowed.verify().unwrap().debug());
    }
}

#[test]
fn the_cose_tag_and_unknown_fields_are_accepted() {
    Nsm::new().exchange().with(|x| x.evidence.insert(0, 0xd2)).verify().unwrap();
    editing(|fields| fields.push(("later".into(), Value::Array(vec![1.into()])))).verify().unwrap();
}

#[test]
fn an_ill_formed_envelope_is_refused() {
    let changing =
        |change: fn(&mut Vec<u8>)| Nsm::new().exchange().with(|x| change(&mut x.evidence));
    changing(|cose| cose.push(0)).assert_refused("malformed", "bytes follow");
    // ES256 in the protected header, then `{4: 0}` as the unprotected one.
    changing(|cose| cose[5] = 0x06).assert_refused("unsupported", "COSE header");
    changing(|cose| drop(cose.splice(6..7, [0xa1, 4, 0]))).assert_refused("unsupported", "header");
    changing(|cose| cose[6] = 0xf6).assert_refused("malformed", "not a COSE_Sign1");
}

#[test]
fn an_ill_formed_payload_is_refused() {
    for name in ["module_id", "digest", "timestamp", "pcrs", "certificate", "cabundle"] {
        let without = editing(move |fields| *field(fields, name) = Value::Null);
        without.assert_refused("malformed", &format!("{name} is missing"));
    }
    for (name, value) in [
        ("module_id", Value::from("")),
        ("digest", "SHA256".into()),
        ("timestamp", 0.into()),
        ("timestamp", (-1).into()),
        ("user_data", vec![0_u8; 1025].into()),
        ("public_key", "text".into()),
        ("cabundle", Value::Array(vec![Value::Bytes(vec![0]); 9])),
    ] {
        let invalid = editing(move |fields| *field(fields, name) = value.clone());
        invalid.assert_refused("malformed", &format!("{name} is invalid"));
    }
    editing(|fields| fields.push(fields[0].clone())).assert_refused("malformed", "twice");
    editing(|fields| fields.push((1.into(), 1.into()))).assert_refused("malformed", "wrong type");
    assert_eq!(editing(|f| *field(f, "cabundle") = Value::Array(vec![])).refusal(), "missing");
    let oversized = editing(|fields| fields.push(("later".into(), vec![0_u8; 15_000].into())));
    oversized.assert_refused("too_large", "payload");
}

#[test]
fn ill_formed_pcrs_are_refused() {
    let changes: [fn(&mut Entries); 4] = [
        |pcrs| drop(pcrs.remove(2)),
        |pcrs| pcrs.push(pcrs[0].clone()),
        |pcrs| pcrs[3].0 = 32.into(),
        |pcrs| pcrs[0].1 = vec![0xa0_u8; 32].into(),
    ];
    for change in changes {
        let exchange = editing(move |fields| change(field(fields, "pcrs").as_map_mut().unwrap()));
        exchange.assert_refused("malformed", "pcrs is invalid");
    }
}

type Entries = Vec<(Value, Value)>;

/// A Nitro Security Module.
pub(super) struct Nsm {
    pub(super) root: Draft,
    pub(super) intermediate: Draft,
    pub(super) leaf: Draft,
    pcrs: [[u8; 48]; 4],
    edit: Box<dyn Fn(&mut Entries)>,
}

impl Nsm {
    pub(super) fn new() -> Self {
        let root = Draft::root(&EC_KEYS[0]);
        let intermediate = root.intermediate(&EC_KEYS[1]);
        let leaf = intermediate.issue("leaf", &EC_KEYS[2], vec![pki::usage(DIGITAL_SIGNATURE)]);
        Self { root, intermediate, leaf, pcrs: PCRS, edit: Box::new(|_| {}) }
    }
}

impl Machine for Nsm {
    const PLATFORM: Platform = Platform::Nitro;

    fn present(&self, binding: [u8; 32]) -> Exchange {
        let root = self.root.der();
        let pcrs = (0..).zip(self.pcrs).map(|(index, pcr)| (index.into(), pcr[..].into()));
        let mut fields: Entries = vec![
            ("module_id".into(), "i-test-enc".into()),
            ("digest".into(), "SHA384".into()),
            ("timestamp".into(), (pki::NOT_BEFORE * 1000).into()),
            ("pcrs".into(), Value::Map(pcrs.collect())),
            ("certificate".into(), self.leaf.der().into()),
            (
                "cabundle".into(),
                Value::Array(vec![root[..].into(), self.intermediate.der().into()]),
            ),
            ("public_key".into(), Value::Null),
            ("user_data".into(), binding[..].into()),
        ];
        (self.edit)(&mut fields);

        let header = Value::Bytes(encode(Value::Map(vec![(1.into(), (-35).into())])));
        let payload = Value::Bytes(encode(Value::Map(fields)));
        let signed =
            vec!["Signature1".into(), header.clone(), Value::Bytes(vec![]), payload.clone()];
        let signature = self.leaf.key.sign_evidence(&encode(Value::Array(signed)));
        let cose = Value::Array(vec![header, Value::Map(vec![]), payload, signature.into()]);
        Exchange::new(encode(cose), &PCRS[0]).with(|x| x.roots.nitro = pki::fingerprint(&root))
    }
}

fn editing(edit: impl Fn(&mut Entries) + 'static) -> Exchange {
    Nsm { edit: Box::new(edit), ..Nsm::new() }.exchange()
}

fn field<'a>(fields: &'a mut Entries, name: &str) -> &'a mut Value {
    &mut fields.iter_mut().find(|(key, _)| key.as_text() == Some(name)).unwrap().1
}

fn encode(value: Value) -> Vec<u8> {
    let mut cbor = Vec::new();
    ciborium::into_writer(&value, &mut cbor).unwrap();
    cbor
}
