//! The formats against outside test vectors.
#![cfg(test)]

mod jcs;
#[path = "../../../tests/support/vectors.rs"]
mod vectors;
