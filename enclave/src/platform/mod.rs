//! What the enclave needs from the machine that it runs on.

use std::error::Error;

use async_trait::async_trait;
use kcs_attestation::TimeSource;
use kcs_formats::UnixTime;
use zeroize::Zeroizing;

/// A trusted execution environment.
#[async_trait]
pub trait Platform: Send + Sync + 'static {
    /// The kind of evidence that [`Platform::attest`] makes.
    fn kind(&self) -> kcs_attestation::Platform;

    /// Who controls [`Platform::now`].
    fn time_source(&self) -> TimeSource;

    /// The time. It may go backwards; the enclave's own clock does not follow it there.
    fn now(&self) -> UnixTime;

    /// Randomness from the platform itself, which the root key mixes with the kernel's.
    async fn entropy(&self) -> Result<Zeroizing<[u8; 32]>, PlatformError>;

    /// Evidence of the running code that carries `binding`.
    async fn attest(&self, binding: &[u8; 32]) -> Result<Evidence, PlatformError>;

    /// Encrypts `secret` so that only this code, on this platform, can recover it.
    async fn seal(&self, secret: &[u8]) -> Result<Vec<u8>, PlatformError>;

    /// Recovers what [`Platform::seal`] encrypted. The host could not have chosen the result.
    async fn unseal(&self, sealed: &[u8]) -> Result<Zeroizing<Vec<u8>>, PlatformError>;
}

/// What a platform says about the code that it runs.
pub struct Evidence {
    /// The signed document, in the platform's own format.
    pub document: Vec<u8>,
    /// Certificates that a verifier needs beside it, in DER.
    pub certificates: Vec<Vec<u8>>,
}

/// A failure of the platform.
#[derive(Debug, thiserror::Error)]
#[error("the platform cannot {action}: {cause}")]
pub struct PlatformError {
    action: &'static str,
    cause: Box<dyn Error + Send + Sync>,
}

impl PlatformError {
    /// `action` completes "the platform cannot", and `cause` holds no secret.
    pub fn new(action: &'static str, cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self { action, cause: cause.into() }
    }
}
