//! Whole processes, driven through the command line and the public API.

#![cfg(test)]

mod abuse;
mod callers;
mod deploy;
mod freshness;
mod operators;
mod platforms;
mod releases;
mod service;
mod support;
mod tpm;
