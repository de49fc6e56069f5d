//! HAPP 0.3: Action Intents and the consent credentials that approve them.

mod provider;

pub use provider::{Level, Provider, SigningView};
