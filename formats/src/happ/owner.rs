//! The person whose approval counts.

use std::fmt;

use crate::json::{self, Field, Numbers, Value};
use crate::{Digest, Refusal};

/// A person as one provider identifies them. The same subject at another provider is someone else.
#[derive(Clone, PartialEq, Eq)]
pub struct Owner {
    issuer: String,
    scheme: String,
    subject: Value,
    digest: Digest,
}

impl Owner {
    const MAX_NAME_CHARS: usize = 512;
    const MAX_SUBJECT_BYTES: usize = 2048;

    /// `subject_json` is the `identityBinding.subject` object that `issuer` gives under `scheme`.
    pub fn new(issuer: &str, scheme: &str, subject_json: &[u8]) -> Result<Self, Refusal> {
        for (name, text) in [("owner.issuer", issuer), ("owner.scheme", scheme)] {
            Field::root(name, &text.into()).text(1..=Self::MAX_NAME_CHARS)?;
        }
        let name = "owner.subject";
        let subject =
            json::parse(name, subject_json, Self::MAX_SUBJECT_BYTES, Numbers::SafeIntegers)?;
        let field = Field::root(name, &subject);
        if field.clone().object()?.members().is_empty() {
            return Err(field.must_be("an object that names someone"));
        }
        let digest = identity_digest(issuer, scheme, &subject)?;
        Ok(Self { issuer: issuer.to_owned(), scheme: scheme.to_owned(), subject, digest })
    }

    /// The provider that vouches for the person.
    pub fn issuer(&self) -> &str {
        &self.issuer
    }

    /// The identity scheme, such as `entra_oidc`.
    pub fn scheme(&self) -> &str {
        &self.scheme
    }

    /// The subject, which is personal data.
    pub fn subject(&self) -> &Value {
        &self.subject
    }

    /// A hash of all three parts, whatever the order and spacing of the subject's members.
    pub fn digest(&self) -> Digest {
        self.digest
    }
}

impl fmt::Debug for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Owner")
            .field("issuer", &self.issuer)
            .field("scheme", &self.scheme)
            .finish_non_exhaustive()
    }
}

pub(super) fn identity_digest(
    issuer: &str,
    scheme: &str,
    subject: &Value,
) -> Result<Digest, Refusal> {
    let subject = json::canonical(subject)?;
    let parts = [issuer.as_bytes(), scheme.as_bytes(), subject.as_bytes()];
    Ok(Digest::of_parts("kcs/happ/owner/v1", &parts))
}
