//! WebAuthn, from the relying party's side: registering a passkey, and checking its assertions.
//!
//! Both ceremonies arrive as the JSON of a browser's `PublicKeyCredential.toJSON()`. Attestation
//! statements are not read, so a registration proves nothing by itself: whoever stores one must
//! have it authorised in some other way.

mod assertion;
mod authenticator_data;
mod cose;
mod options;
mod registration;
mod response;

pub use assertion::{Assertion, VerifiedAssertion};
pub use cose::public_key;
pub use options::{Account, creation_options, request_options};
pub use registration::{Passkey, Registration};

use crate::{Code, Refusal};

/// What the relying party demands of a ceremony.
#[derive(Clone, Copy, Debug)]
pub struct Expected<'a> {
    /// The RP ID. It is configured, never derived from the origin.
    pub rp_id: &'a str,
    /// Where the ceremony may have run.
    pub origins: Origins<'a>,
    /// The challenge that the authenticator was given.
    pub challenge: &'a [u8],
    /// Whether the authenticator must have checked who the person is.
    pub user_verification: bool,
}

/// The origins at which a ceremony is accepted.
#[derive(Clone, Copy, Debug)]
pub enum Origins<'a> {
    /// These, compared exactly.
    Only(&'a [String]),
    /// Any that the browser lets use the RP ID. The caller then judges the one that it was.
    Any,
}

fn invalid(rule: &'static str, message: impl AsRef<str>) -> Refusal {
    Refusal::new(Code::CredentialInvalid, rule, message)
}

/// Gives every failure of a ceremony one code. What the parsers refuse is `malformed`.
fn with_code(code: Code) -> impl Fn(Refusal) -> Refusal {
    move |refusal| match refusal.code() {
        Code::CredentialInvalid => Refusal::new(code, refusal.rule().to_owned(), refusal.message()),
        _ => Refusal::new(code, "malformed", refusal.message()),
    }
}
