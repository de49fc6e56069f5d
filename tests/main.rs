//! Whole processes, driven through the command line and the public API.

mod deploy;
mod operators;
mod platforms;
mod service;
mod support;
mod tpm;
