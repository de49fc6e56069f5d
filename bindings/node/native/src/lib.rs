//! The Rust client as a Node-API module.
