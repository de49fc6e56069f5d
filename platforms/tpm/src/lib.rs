//! TPM 2.0 as a platform of KCS.
//!
//! [`Tpm`] seals the root key to PCR values, quotes them, and holds keys that sign inside the TPM.
//! It keeps only a ledger's register in the TPM: its two primary keys derive from the owner's seed,
//! and all else is a blob that the caller stores.
//!
//! The crate is empty without its feature `tss`, which needs the system library libtss2.

#![cfg(feature = "tss")]

mod connection;
mod device;
mod error;
mod extend;
mod pcrs;
mod platform;
mod quote;
mod register;
mod resident;
mod sealing;
mod tcti;
mod templates;

pub use error::Error;
pub use platform::{Tpm, read_measurement};
