//! The `kcs` command.
fn main() {}
