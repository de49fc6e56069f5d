//! Verifiable Intent 0.1: L1 and L2 in, L3 out.

mod issuer;

pub use issuer::TrustedIssuer;
