//! The verifiers on evidence in each real format, signed under test roots.

mod chain;
mod nitro;
mod pki;
mod snp;
mod tpm;

use crate::evidence::{Claims, Purpose, Verifier};
use crate::roots::Roots;
use crate::{
    Attested, Error, Expectations, Freshness, Platform, Session, Statement, TimeSource, binding,
};

const SESSION: Session<'_> = Session { nonce: &[0x4e; 32], tls_key: [0x4b; 32] };

/// A stand-in for one platform's hardware.
trait Machine {
    const PLATFORM: Platform;

    /// Evidence that carries `binding`, and a verifier's settings that accept it.
    fn present(&self, binding: [u8; 32]) -> Exchange;

    fn exchange(&self) -> Exchange {
        self.stating(|_| {})
    }

    fn stating(&self, change: fn(&mut Statement)) -> Exchange {
        let mut statement = Statement {
            nonce: SESSION.nonce.to_vec(),
            tls_key: SESSION.tls_key,
            service_ca: Vec::new(),
            deployment: "ours".into(),
            epoch: 1,
            policy_hash: "sha256:policy".into(),
            platform: Self::PLATFORM,
            freshness: Freshness::External,
            time_source: TimeSource::Database,
            receipt_key: Vec::new(),
            subject: String::new(),
        };
        change(&mut statement);
        let statement = statement.to_bytes();
        let mut exchange = self.present(binding(&statement));
        exchange.expected.deployment = Some("ours".into());
        Exchange { statement, ..exchange }
    }

    fn assert_binds_the_session(&self) {
        let honest = self.exchange();
        assert_eq!(honest.verify().unwrap().statement().platform, Self::PLATFORM);
        assert_eq!(self.stating(|s| s.nonce[0] ^= 1).refusal(), "nonce");
        assert_eq!(self.stating(|s| s.tls_key[0] ^= 1).refusal(), "tls_key");
        assert_eq!(self.stating(|s| s.platform = Platform::Simulator).refusal(), "platform");

        let replayed = self.stating(|s| s.nonce[0] ^= 1);
        assert_eq!(Exchange { statement: honest.statement, ..replayed }.refusal(), "binding");
    }
}

/// All the inputs of one verification.
struct Exchange {
    statement: Vec<u8>,
    evidence: Vec<u8>,
    files: Vec<Vec<u8>>,
    roots: Roots,
    expected: Expectations,
    at: u64,
}

impl Exchange {
    fn new(evidence: Vec<u8>, measurement: &[u8]) -> Self {
        Self {
            statement: Vec::new(),
            evidence,
            files: Vec::new(),
            roots: Roots::VENDORS,
            expected: Expectations { measurements: vec![measurement.into()], ..Default::default() },
            at: pki::NOT_BEFORE,
        }
    }

    fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    fn verify(&self) -> Result<Attested, Error> {
        Attested::check(&self.statement, &self.evidence, &SESSION, &self.verifier(Purpose::Live))
    }

    fn inspect(&self) -> Result<Claims, Error> {
        self.verifier(Purpose::Recorded).appraise(&self.evidence)
    }

    /// Through the public entry point, which knows only the vendors' roots.
    fn verify_as_a_client(&self) -> Result<Attested, Error> {
        let Self { statement, evidence, files, expected, at, .. } = self;
        crate::verify(statement, evidence, files, &SESSION, expected, *at)
    }

    #[track_caller]
    fn refusal(&self) -> &'static str {
        self.verify().unwrap_err().rule()
    }

    #[track_caller]
    fn assert_refused(&self, rule: &str, words: &str) {
        let error = self.verify().unwrap_err();
        assert_eq!(error.rule(), rule, "{error}");
        assert!(error.to_string().contains(words), "{error}");
    }

    fn verifier(&self, purpose: Purpose) -> Verifier<'_> {
        let Self { roots, ref files, ref expected, at, .. } = *self;
        Verifier { purpose, roots, certificates: files, expected, at }
    }
}
