//! `kcs attest verify`, on evidence that real machines made.

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::support::dev::{Dev, Ran};
use crate::support::vectors;

const FAILED: &str = "ATTESTATION_FAILED";

#[test]
fn every_case_gives_its_verdict_and_facts() {
    for case in Case::all() {
        let (facts, ran) = (&case.facts, case.verify(&case.evidence, "--allow-debug"));
        match facts["reason"].as_str() {
            None => {
                let (found, debug) = (ran.exits(0), json!(facts["debug"] == true));
                assert_eq!(
                    [&found["platform"], &found["measurement"], &found["debug"]],
                    [&facts["platform"], &facts["measurement"], &debug],
                );
            }
            Some("bad-signature") => {
                assert!(ran.refused(FAILED, "signature").contains("signature"))
            }
            Some("untrusted-root") => assert!(ran.refused(FAILED, "chain").contains("AWS Nitro")),
            Some(other) => panic!("{}: {other}", case.folder.display()),
        }
    }
}

#[test]
fn debug_evidence_needs_the_opt_in() {
    for case in Case::valid().filter(|case| case.facts["debug"] == true) {
        assert!(case.verify(&case.evidence, "").refused(FAILED, "debug").contains("debug mode"));
    }
}

#[test]
fn expired_evidence_is_refused() {
    for mut case in Case::valid() {
        let Some(last) = case.facts["not_after"].as_u64() else { continue };
        case.at = Some(last + 1);
        let message = case.verify(&case.evidence, "--allow-debug").refused(FAILED, "expired");
        assert!(message.contains("check the clock"), "{message}");
    }
}

#[test]
fn truncated_evidence_is_refused() {
    for case in Case::valid() {
        for length in [0, case.evidence.len() / 2, case.evidence.len() - 1] {
            case.verify(&case.evidence[..length], "--allow-debug").refused(FAILED, "malformed");
        }
    }
}

#[test]
fn an_altered_measurement_is_refused() {
    for case in Case::valid() {
        let measurement = hex::decode(case.facts["measurement"].as_str().unwrap()).unwrap();
        let start = case.evidence.windows(measurement.len()).position(|it| it == measurement);
        let mut altered = case.evidence.clone();
        altered[start.unwrap() + measurement.len() - 1] ^= 1;
        case.verify(&altered, "--allow-debug").refused(FAILED, "signature");
    }
}

struct Case {
    folder: PathBuf,
    evidence: Vec<u8>,
    facts: Value,
    at: Option<u64>,
}

impl Case {
    fn all() -> impl Iterator<Item = Self> {
        let platforms = ["attestation/nitro", "attestation/snp", "attestation/tpm"].into_iter();
        platforms.filter_map(vectors::folder).flat_map(|it| vectors::entries(&it)).map(|folder| {
            let facts = vectors::json(&folder.join("expect.json"));
            // A Nitro document brings its own time.
            let at = facts["at"].as_u64().filter(|_| facts["platform"] != "nitro");
            Self { evidence: fs::read(folder.join("evidence.bin")).unwrap(), folder, facts, at }
        })
    }

    fn valid() -> impl Iterator<Item = Self> {
        Self::all().filter(|case| case.facts["verdict"] == "valid")
    }

    /// There is no service, and so no config.
    fn verify(&self, evidence: &[u8], options: &str) -> Ran {
        let scratch = Dev::stopped();
        scratch.write("evidence.bin", evidence);
        let mut line = format!("attest verify evidence.bin {options}");
        for name in ["leaf.pem", "chain.pem", "ak.pem", "signature.bin"] {
            if let Ok(contents) = fs::read(self.folder.join(name)) {
                scratch.write(name, contents);
                line += &format!(" --cert {name}");
            }
        }
        line.extend(self.at.map(|at| format!(" --at {at}")));
        println!("{}: {line}", self.folder.display());
        scratch.kcs(&line)
    }
}
