//! What the end-to-end tests share.
#![cfg(test)]

pub(crate) mod dev;
pub(crate) mod documents;
#[allow(clippy::explicit_write, reason = "the harness would capture `eprintln!`")]
pub(crate) mod vectors;
