//! PWMA 0.2: intents, envelopes, mandates and capabilities.

mod merchant;

pub use merchant::MerchantFacts;
