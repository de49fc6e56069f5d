//! The service as wallet servers use it.

mod harness;
mod stock;

mod agent_keys;
mod attestation;
mod bad_input;
mod callers;
mod clock;
mod command_line;
mod delegation;
mod docs;
mod dry_run;
mod durability;
mod grpc;
mod impostor;
mod limits;
mod policy;
mod pwma;
mod retries;
mod secrecy;
mod step_up;
mod store;
mod vaults;
mod verifiable_intent;
mod vi;
mod wallets;
