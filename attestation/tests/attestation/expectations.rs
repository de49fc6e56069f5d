//! Expectations as a table of TOML.

use kcs_attestation::{Expectations, Freshness, Generation, Hex, Tcb};

const EVERY_KEY: &str = r#"
    simulator_root = "0A0b"
    measurements = ["C0DE"]
    policy_hashes = ["sha256:policy"]
    deployment = "ours"
    min_freshness = "tpm-counter"
    allow_debug = true
    revocation_lists = ["3000"]
    snp.vmpl = 1
    snp.min_tcb.genoa = { bootloader = 9, tee = 0, snp = 23, microcode = 72 }
    tpm = { attestation_keys = ["3059"], pcrs = [7, 11] }
"#;

#[test]
fn every_key_survives_a_round_trip() {
    let expected: Expectations = toml::from_str(EVERY_KEY).unwrap();
    assert_eq!(expected.simulator_root, Some(Hex(vec![0x0a, 0x0b])));
    assert_eq!(expected.min_freshness, Some(Freshness::TpmCounter));
    let floor = Tcb { fmc: 0, bootloader: 9, tee: 0, snp: 23, microcode: 72 };
    assert_eq!(expected.snp.min_tcb[&Generation::Genoa], floor);

    let written = toml::to_string(&expected).unwrap();
    assert!(written.contains("c0de"), "{written}");
    assert_eq!(toml::from_str::<Expectations>(&written).unwrap(), expected);
}

#[test]
fn an_empty_table_is_the_default() {
    assert_eq!(toml::from_str::<Expectations>("").unwrap(), Expectations::default());
}

#[test]
fn unknown_keys_and_values_are_refused() {
    for (table, complaint) in [
        ("roots = []", "unknown field `roots`"),
        ("snp.root = '00'", "unknown field `root`"),
        ("tpm.pcr = [7]", "unknown field `pcr`"),
        ("snp.min_tcb.milan = { bootloader = 1, tee = 0, snp = 8 }", "missing field `microcode`"),
        ("snp.min_tcb.rome = {}", "expected one of milan, genoa, turin"),
        ("min_freshness = 'fresh'", "expected one of crash-safe, tpm-counter, external"),
        ("measurements = ['abc']", "expected hex"),
    ] {
        let error = toml::from_str::<Expectations>(table).unwrap_err();
        assert!(error.message().contains(complaint), "{table}: {error}");
    }
}
