//! The only thing that the enclave's keys will sign.

use std::marker::PhantomData;

use crate::base64url;

/// A token that awaits the signature of a key of kind `K`.
///
/// Only this crate's token builders can make one, from checked fields. So no code path leads
/// from a caller's bytes to a signature, and an agent key cannot sign what an issuer key should.
pub struct Unsigned<K> {
    signing_input: String,
    kind: PhantomData<K>,
}

impl<K> Unsigned<K> {
    pub(crate) fn new(header: &str, claims: &str) -> Self {
        Self {
            signing_input: format!("{}.{}", base64url::encode(header), base64url::encode(claims)),
            kind: PhantomData,
        }
    }

    /// The bytes to sign.
    pub fn signing_input(&self) -> &[u8] {
        self.signing_input.as_bytes()
    }

    /// The compact token.
    pub fn with_signature(self, signature: &[u8]) -> String {
        format!("{}.{}", self.signing_input, base64url::encode(signature))
    }
}

/// The kind of key that signs a tenant's mandates and capabilities.
pub enum Issuer {}

/// The kind of key that signs on behalf of an agent.
pub enum Agent {}
