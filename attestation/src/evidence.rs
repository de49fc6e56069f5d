//! The checks that live and saved evidence share.

use crate::{Error, Expectations, Hex, Platform, simulator};

/// What a platform has signed.
#[derive(Clone, Debug)]
pub(crate) struct Claims {
    pub(crate) platform: Platform,
    pub(crate) measurement: Vec<u8>,
    pub(crate) debug: bool,
    /// What the enclave asked the platform to include.
    pub(crate) caller_data: Vec<u8>,
}

pub(crate) fn appraise(evidence: &[u8], expected: &Expectations) -> Result<Claims, Error> {
    let claims = simulator::authenticate(evidence, expected)?;
    if claims.debug && !expected.allow_debug {
        return Err(Error::Debug);
    }
    let found = Hex(claims.measurement.clone());
    if !expected.measurements.is_empty() && !expected.measurements.contains(&found) {
        return Err(Error::Measurement { expected: expected.measurements.clone(), found });
    }
    Ok(claims)
}
