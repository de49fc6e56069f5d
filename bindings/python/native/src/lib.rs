//! The Rust client as a Python extension module.
