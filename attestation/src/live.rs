//! Verification of the peer at the other end of a connection.

use crate::evidence::{Claims, Purpose, Verifier};
use crate::roots::Roots;
use crate::{Error, Expectations, Freshness, Hex, Platform, Statement, TimeSource, binding};

const MIN_NONCE_BYTES: usize = 16;

/// Checks that the peer of `session` is the expected code, deployment and policy.
///
/// `statement`, `evidence` and `certificates` come from the peer. `now` is the Unix time.
pub fn verify(
    statement: &[u8],
    evidence: &[u8],
    certificates: &[Vec<u8>],
    session: &Session<'_>,
    expected: &Expectations,
    now: u64,
) -> Result<Attested, Error> {
    let verifier =
        Verifier { purpose: Purpose::Live, roots: Roots::VENDORS, certificates, expected, at: now };
    Attested::check(statement, evidence, session, &verifier)
}

/// What the client itself knows of the connection.
#[derive(Clone, Copy, Debug)]
pub struct Session<'a> {
    /// At least 16 random bytes, chosen for this verification alone.
    pub nonce: &'a [u8],
    /// SHA-256 of the SubjectPublicKeyInfo with which the peer completed the TLS handshake.
    pub tls_key: [u8; 32],
}

/// Proof that a live peer meets the expectations. Only [`verify`] makes one.
#[derive(Clone, Debug)]
pub struct Attested {
    statement: Statement,
    claims: Claims,
}

impl Attested {
    pub(crate) fn check(
        statement: &[u8],
        evidence: &[u8],
        session: &Session<'_>,
        verifier: &Verifier<'_>,
    ) -> Result<Self, Error> {
        check_strength(session, verifier.expected)?;
        let claims = verifier.appraise(evidence)?;
        check_binding(statement, &claims)?;

        // Only now is the statement known to come from the expected code.
        let statement = Statement::parse_unverified(statement)?;
        check_session(&statement, session)?;
        check_platform(&statement, claims.platform)?;
        check_service(&statement, verifier.expected)?;
        Ok(Self { statement, claims })
    }

    /// What the enclave says about itself.
    pub fn statement(&self) -> &Statement {
        &self.statement
    }

    /// The code: PCR0 on Nitro, the launch measurement on SEV-SNP, a quote's PCR digest.
    pub fn measurement(&self) -> &[u8] {
        &self.claims.measurement
    }

    /// Whether the host can read the enclave's memory through debug mode.
    pub fn debug(&self) -> bool {
        self.claims.debug
    }
}

fn check_strength(session: &Session<'_>, expected: &Expectations) -> Result<(), Error> {
    if session.nonce.len() < MIN_NONCE_BYTES {
        return Err(Error::Expectations("the nonce needs at least 16 bytes"));
    }
    if expected.measurements.is_empty() {
        return Err(Error::Expectations("pin at least one measurement"));
    }
    // A host can run its own genesis on the genuine image, and under the genuine policy.
    if expected.deployment.is_none() {
        return Err(Error::Expectations("pin the deployment"));
    }
    Ok(())
}

fn check_binding(statement: &[u8], claims: &Claims) -> Result<(), Error> {
    let mut expected = binding(statement).to_vec();
    if claims.platform == Platform::Snp {
        expected.resize(64, 0);
    }
    if claims.caller_data != expected {
        let found = Hex(claims.caller_data.clone());
        return Err(Error::Binding { expected: Hex(expected), found });
    }
    Ok(())
}

fn check_session(statement: &Statement, session: &Session<'_>) -> Result<(), Error> {
    if statement.nonce != session.nonce {
        let found = Hex(statement.nonce.clone());
        return Err(Error::Nonce { expected: session.nonce.into(), found });
    }
    if statement.tls_key != session.tls_key {
        let found = Hex(statement.tls_key.into());
        return Err(Error::TlsKey { expected: Hex(session.tls_key.into()), found });
    }
    Ok(())
}

fn check_platform(statement: &Statement, platform: Platform) -> Result<(), Error> {
    if statement.platform != platform {
        return Err(Error::Platform { evidence: platform, statement: statement.platform });
    }
    // On any other platform a TPM would be the host's, and its counter the host's word.
    if statement.freshness == Freshness::TpmCounter && platform != Platform::Tpm {
        return Err(Error::ImpossibleFreshness { platform, claimed: statement.freshness });
    }
    if statement.time_source == TimeSource::Nsm && platform != Platform::Nitro {
        return Err(Error::ImpossibleTimeSource { platform, claimed: statement.time_source });
    }
    Ok(())
}

fn check_service(statement: &Statement, expected: &Expectations) -> Result<(), Error> {
    if let Some(deployment) = &expected.deployment
        && *deployment != statement.deployment
    {
        let found = statement.deployment.clone();
        return Err(Error::Deployment { expected: deployment.clone(), found });
    }
    let policies = &expected.policy_hashes;
    if !policies.is_empty() && !policies.contains(&statement.policy_hash) {
        let found = statement.policy_hash.clone();
        return Err(Error::PolicyHash { expected: policies.clone(), found });
    }
    if let Some(minimum) = expected.min_freshness
        && statement.freshness < minimum
    {
        return Err(Error::Freshness { minimum, found: statement.freshness });
    }
    Ok(())
}
