//! What the policy says about a presence provider.

use std::fmt;

use super::SigningView;
use crate::jose::KeySet;

/// A presence provider that the policy trusts.
#[derive(Clone, Debug)]
pub struct Provider {
    /// The `issuer` claim of its credentials.
    pub issuer: String,
    /// The `typ` header of its credentials.
    pub typ: String,
    /// The view that it hashes into `presentation_hash`.
    pub signing_view: SigningView,
    /// The highest level that it is trusted to assert.
    pub max_level: Level,
    /// Its pinned keys.
    pub keys: KeySet,
}

/// How sure a provider is that a person was present. It displays as `AAIF-PoHP-n`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Level {
    /// Presence and explicit approval.
    One = 1,
    /// Passive liveness.
    Two,
    /// Deepfake-resistant liveness.
    Three,
    /// The highest, with stronger binding and audit.
    Four,
}

impl Level {
    const ALL: [Self; 4] = [Self::One, Self::Two, Self::Three, Self::Four];

    /// Reads `AAIF-PoHP-n`.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|level| level.to_string() == name)
    }

    /// The inverse of [`Level::number`].
    pub fn from_number(number: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|level| level.number() == number)
    }

    /// The level's number, from 1 to 4.
    pub fn number(self) -> u8 {
        self as u8
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AAIF-PoHP-{}", self.number())
    }
}
