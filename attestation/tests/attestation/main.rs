//! The verifiers through their public API.
#![cfg(test)]

mod expectations;
mod live;
#[cfg(feature = "hardware")]
mod recorded;
#[cfg(feature = "hardware")]
#[path = "../../../tests/support/vectors.rs"]
mod vectors;

/// The rule by which `result` was refused.
#[track_caller]
fn refusal<T: std::fmt::Debug>(result: Result<T, kcs_attestation::Error>) -> &'static str {
    result.unwrap_err().rule()
}
