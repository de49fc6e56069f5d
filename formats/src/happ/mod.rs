//! HAPP 0.3: Action Intents and the consent credentials that approve them.
//!
//! The relying party writes an [`Intent`], a [`Provider`] shows it to a person and signs a
//! credential, and [`verify`] turns that credential into an [`Approval`].

mod credential;
mod intent;
mod owner;
mod provider;
mod verify;
mod view;

pub use credential::{credential_claims, credential_from_response};
pub(crate) use intent::read_uuid;
pub use intent::{Intent, IntentDraft, Party, Wording};
pub use owner::Owner;
pub use provider::{Level, Provider};
pub use verify::{Approval, Terms, verify};
pub use view::SigningView;
