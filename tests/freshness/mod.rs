//! Limits hold when the disk is put back, the enclave is forked or the database fails.

pub(crate) mod postgres;
