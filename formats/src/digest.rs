//! SHA-256 values.

use std::fmt;

use aws_lc_rs::digest::{self, Context, SHA256};

use crate::base64url;

/// A SHA-256 hash. It displays as PWMA and HAPP write it: `sha256:` and 43 base64url characters.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    /// The hash of `bytes`.
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self::from_output(digest::digest(&SHA256, bytes.as_ref()))
    }

    /// The hash of `label` and `parts`, each after its length as eight big-endian bytes, so that
    /// no two lists or purposes collide.
    pub fn of_parts(label: &str, parts: &[&[u8]]) -> Self {
        let mut context = Context::new(&SHA256);
        for part in [label.as_bytes()].iter().chain(parts) {
            context.update(&(part.len() as u64).to_be_bytes());
            context.update(part);
        }
        Self::from_output(context.finish())
    }

    /// Reads the `sha256:` form.
    pub fn from_prefixed(text: &str) -> Option<Self> {
        Self::from_base64url(text.strip_prefix("sha256:")?)
    }

    /// Reads the bare form of thumbprints and SD-JWT digests.
    pub fn from_base64url(text: &str) -> Option<Self> {
        base64url::decode_array(text).map(Self)
    }

    /// Takes exactly 32 bytes.
    pub fn from_slice(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    /// The bare form of thumbprints and SD-JWT digests.
    pub fn to_base64url(&self) -> String {
        base64url::encode(self.0)
    }

    fn from_output(output: digest::Digest) -> Self {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(output.as_ref());
        Self(bytes)
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sha256:{}", self.to_base64url())
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_prefixed_form_round_trips() {
        let text = "sha256:47DEQpj8HBSa-_TImW-5JCeuQeRkm5NMpJWZG3hSuFU";
        assert_eq!(Digest::of("").to_string(), text);
        assert_eq!(Digest::from_prefixed(text), Some(Digest::of("")));
        assert_eq!(Digest::from_prefixed(&format!("sha256:{}", "ab".repeat(32))), None);
    }

    #[test]
    fn part_boundaries_count() {
        assert_ne!(Digest::of_parts("x", &[b"ab", b"c"]), Digest::of_parts("x", &[b"a", b"bc"]));
    }
}
