//! What runs on real machines beside the enclave.

pub mod image;
