//! Callers' certificates, and the offline policy tools.
#![cfg(test)]

mod bundle;

mod certificates;
mod client_advice;
mod policy_diff;
mod policy_test;
mod service;
