//! Offline verifiers of the evidence that a KCS enclave presents.
