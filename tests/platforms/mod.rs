//! The service on each platform, and the Nitro and SEV-SNP code over their simulated devices.

#![cfg(test)]

mod egress;
mod nitro;
mod recorded;
mod snp;
mod story;

use std::fmt::Display;

#[track_caller]
fn assert_fails<T>(result: Result<T, impl Display>, words: &str) {
    let error = result.err().expect("it should fail").to_string();
    assert!(error.contains(words), "expected {words:?} in {error:?}");
}
