//! The kcs.v1 gRPC API and the protocol between host and enclave.
