//! The document from which relying parties learn an issuer's keys (PWMA §12).

use serde_json::{Value, json};

use super::action::CHECKOUT_PROFILE;
use super::fields::VERSION;
use super::intent::MANDATE_PROFILE;

/// The body of `/.well-known/pwma-configuration`.
pub fn discovery(issuer: &str, jwks_uri: &str) -> Value {
    json!({
        "issuer": issuer,
        "jwks_uri": jwks_uri,
        "pwma_versions_supported": [VERSION],
        "intent_versions_supported": [VERSION],
        "profiles_supported": [MANDATE_PROFILE, CHECKOUT_PROFILE],
        "vault_profiles_supported": ["PWMA-VAULT-HAPP-RELEASE"],
        "formats_supported": ["jwt"],
        "mcp": {"tool_namespace": "aaif.pwma"},
    })
}
