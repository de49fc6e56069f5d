//! The parts of JOSE that KCS needs: public keys, and compact signatures in and out.

mod jwk;
mod jws;
mod seen;
mod unsigned;

pub use jwk::{Algorithm, Jwk, KeySet, PublicKey};
pub use jws::{Jws, VerifiedClaims};
pub use seen::SeenSignatures;
pub use unsigned::{Agent, Issuer, Unsigned};
