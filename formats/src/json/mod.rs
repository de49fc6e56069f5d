//! Strict JSON in, canonical JSON (RFC 8785) out.

mod field;
mod parse;

pub use field::{Field, Object};
pub use parse::{MAX_DEPTH, MAX_SAFE_INTEGER, Numbers, parse};
pub use serde_json::Value;

use crate::{Code, Digest, Refusal};

/// The JCS form of `value`.
pub fn canonical(value: &Value) -> Result<String, Refusal> {
    serde_json_canonicalizer::to_string(value)
        .map_err(|_| Refusal::new(Code::Internal, "jcs", "a JSON value has no canonical form"))
}

/// The hash of the JCS form of `value`.
pub fn hash(value: &Value) -> Result<Digest, Refusal> {
    canonical(value).map(Digest::of)
}
