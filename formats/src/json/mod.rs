//! Strict JSON in, canonical JSON (RFC 8785) out.

mod canonical;
mod field;
mod parse;

pub use canonical::{canonical, hash};
pub use field::{Field, Object};
pub use parse::{MAX_DEPTH, MAX_SAFE_INTEGER, Numbers, parse};
pub use serde_json::Value;
