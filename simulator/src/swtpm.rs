//! Starts a software TPM.
