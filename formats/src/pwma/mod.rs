//! PWMA 0.2: intents, envelopes, mandates and capabilities.
//!
//! An [`Intent`] that passes the rules becomes a [`Grant`], which is signed as a [`Mandate`].
//! An [`Action`] within a mandate becomes a [`Permit`], which is signed as a capability.

mod action;
mod authority;
mod discovery;
mod envelope;
mod fields;
mod grant;
mod intent;
mod issuance;
mod mandate;
mod merchant;
mod narrowing;
mod permit;
mod wording;

pub use action::Action;
pub use discovery::discovery;
pub use envelope::Limits;
pub use grant::{Grant, MAX_DELEGATION_DEPTH};
pub use intent::Intent;
pub use issuance::{CAPABILITY_TYP, Issuance, MANDATE_TYP};
pub use mandate::Mandate;
pub use merchant::MerchantFacts;
pub use permit::Permit;
