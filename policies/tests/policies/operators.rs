//! `operators.toml`.

use kcs_governance::{OperatorKey, OperatorSecret};

use crate::support::{assert_refused, bundle};

const PATH: &str = "operators.toml";

#[test]
fn a_bundle_can_be_ordered_only_with_operators() {
    assert_eq!(bundle(&[]).reference(), None);

    let bundle = bundle(&[(PATH, &charter())]);
    let reference = bundle.reference().unwrap();
    assert_eq!(reference.hash, bundle.hash().to_string());
    let charter = reference.charter;
    assert_eq!((charter.revision, charter.threshold), (7, 2));
    let operators: Vec<_> = charter.operators.iter().map(|it| (&*it.name, it.key)).collect();
    assert_eq!(operators, [("first", key(1)), ("second", key(2))]);
    assert_eq!(charter.attestation.measurements[0].0, [0xAB, 0xCD]);
}

#[test]
fn each_fault_is_refused_at_its_line_or_its_table() {
    let nine_measurements = format!("measurements = {:?}", ["ab"; 9]);
    for (line, text, reported, cause) in [
        (2, "revision = 0", 2, "revision must be from 1"),
        (2, "revision = 4294967296", 2, "revision must be from 1"),
        (2, "", 1, "missing field `revision`"),
        (3, "threshold = 0", 3, "threshold must be from 1 to 2"),
        (3, "threshold = 3", 3, "threshold must be from 1 to 2"),
        (3, "quorum = 2", 3, "unknown field `quorum`"),
        (5, "name = ''", 4, "1 to 64 printable"),
        (6, "key = 'kcsop1.AAAA'", 6, "exactly as `kcs operator keygen` printed it"),
        (8, "name = 'first'", 7, "\"first\" repeats another's name or key"),
        (9, &format!("key = '{}'", key(1)), 7, "\"second\" repeats another's name or key"),
        (11, "measurements = []", 10, "needs 1 to 8 measurements"),
        (11, &nine_measurements, 10, "needs 1 to 8 measurements"),
        (11, "measurements = ['xy']", 11, "expected hex"),
        (12, "deployment = 'a'", 10, "cannot name a deployment or a policy"),
        (12, "policy_hashes = ['a']", 10, "cannot name a deployment or a policy"),
        (12, "debug = true", 12, "unknown field `debug`"),
    ] {
        let charter = charter();
        let mut lines: Vec<_> = charter.lines().collect();
        lines[line - 1] = text;
        assert_refused(PATH, &lines.join("\n"), Some(reported), cause);
    }
}

#[test]
fn there_is_at_least_one_operator() {
    let text = "operators = []\nrevision = 1\nthreshold = 1\nattestation.measurements = ['ab']";
    assert_refused(PATH, text, Some(1), "1 to 32 operators");
}

fn charter() -> String {
    let (first, second) = (key(1), key(2));
    format!(
        "# Two of two.
        revision = 7
        threshold = 2
        [[operators]]
        name = 'first'
        key = '{first}'
        [[operators]]
        name = 'second'
        key = '{second}'
        [attestation]
        measurements = ['ABcd']
        allow_debug = false"
    )
}

fn key(seed: u8) -> OperatorKey {
    OperatorSecret::from_seed(&[seed; 32]).unwrap().public()
}
