//! The parts of JOSE that KCS needs: public keys, and compact signatures in and out.

mod jwk;
mod jws;
mod unsigned;

pub use jwk::{Algorithm, Jwk, KeySet, PublicKey};
pub use jws::{Jws, VerifiedClaims};
pub use unsigned::{Agent, Issuer, Unsigned};
