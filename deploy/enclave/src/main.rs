//! The production enclave.

fn main() {}
