//! The only thing that the enclave's keys will sign.

use std::marker::PhantomData;

use crate::base64url;

const SIGNATURE_BYTES: usize = 64;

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
        let bytes = header.len() + claims.len() + SIGNATURE_BYTES;
        let mut signing_input = String::with_capacity(bytes * 4 / 3 + 5);
        base64url::append(&mut signing_input, header);
        signing_input.push('.');
        base64url::append(&mut signing_input, claims);
        Self { signing_input, kind: PhantomData }
    }

    /// The bytes to sign.
    pub fn signing_input(&self) -> &[u8] {
        self.signing_input.as_bytes()
    }

    /// The compact token.
    pub fn with_signature(self, signature: &[u8]) -> String {
        let mut token = self.signing_input;
        token.push('.');
        base64url::append(&mut token, signature);
        token
    }
}

/// The kind of key that signs a tenant's mandates and capabilities.
pub enum Issuer {}

/// The kind of key that signs on behalf of an agent.
pub enum Agent {}
