//! The part of an intent that a provider says it showed.

use serde_json::{Value, json};

const DEFAULT_PROFILE: &str = "aaif.happ.profile.generic/v0.3";

/// The shape of the Signing View. HAPP leaves it open, and its two reference providers differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SigningView {
    /// That of the SDKs and the Python provider: with `display`, absent members left out.
    Sdk,
    /// That of the Rust provider: without `display`, absent members as `null`.
    RustProvider,
}

impl SigningView {
    /// The inverse of [`SigningView::as_str`].
    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Sdk, Self::RustProvider].into_iter().find(|view| view.as_str() == name)
    }

    /// The name in a policy.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Sdk => "sdk",
            Self::RustProvider => "rust-provider",
        }
    }

    /// This view of `intent`, whose hash is the `presentation_hash`.
    pub fn project(self, intent: &Value) -> Value {
        let part = |name, members| self.pick(intent.get(name), members);
        let mut view = vec![
            ("audience", part("audience", &["id", "name"])),
            ("agent", part("agent", &["id", "name", "software"])),
            ("action", part("action", &["type", "parameters"])),
            ("constraints", part("constraints", &["expiresAt", "oneTime", "maxUses", "envelope"])),
        ];
        let copy = |name| intent.get(name).map(|value| (name, value.clone()));
        match self {
            Self::Sdk => view.extend([
                copy("profile").unwrap_or(("profile", json!(DEFAULT_PROFILE))),
                ("display", part("display", &["title", "summary", "riskNotice", "language"])),
            ]),
            Self::RustProvider => view.extend(["version", "profile"].into_iter().filter_map(copy)),
        }
        view.into_iter().collect()
    }

    fn pick(self, part: Option<&Value>, members: &[&str]) -> Value {
        let absent = (self == Self::RustProvider).then_some(&Value::Null);
        let member = |&name| Some((name, part?.get(name).or(absent)?.clone()));
        members.iter().filter_map(member).collect::<Value>()
    }
}
