//! The tpm platform, which this build does not have.

use std::sync::Arc;

use kcs_attestation::Hex;
use kcs_enclave::platform::Platform;

use super::{Machine, PoweredOn};
use crate::failure::Failure;

pub(super) async fn power_on(_: &Machine, _: bool) -> Result<PoweredOn, Failure> {
    Err(absent())
}

pub(super) async fn platform(_: &Machine) -> Result<Arc<dyn Platform>, Failure> {
    Err(absent())
}

pub(super) fn measure(_: &Machine, _: &str) -> Result<Hex, Failure> {
    Err(absent())
}

pub(crate) async fn extend_pcr(_: &Machine, _: u8) -> Result<(), Failure> {
    Err(absent())
}

fn absent() -> Failure {
    Failure::Usage("this build has no tpm platform".into())
}
