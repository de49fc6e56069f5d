//! What both ends of a vault call work out from its messages.

use crate::v1::{SealedVaultKey, Vault, VaultProfile};

impl VaultProfile {
    /// The name in PWMA's discovery document.
    pub fn discovery_name(self) -> &'static str {
        match self {
            Self::HappRelease => "PWMA-VAULT-HAPP-RELEASE",
            Self::PasskeyRelease => "KCS-VAULT-PASSKEY-RELEASE",
            Self::Prf => "PWMA-VAULT-PRF",
            Self::Local => "PWMA-VAULT-LOCAL",
        }
    }
}

impl Vault {
    /// What a passkey's PRF is evaluated on for a vault. An empty name means the default vault.
    pub fn prf_input(wallet_id: &str, name: &str) -> Vec<u8> {
        let name = if name.is_empty() { "default" } else { name };
        format!("kcs.v1 vault prf\n{}\n{name}", wallet_id.to_ascii_lowercase()).into_bytes()
    }
}

impl SealedVaultKey {
    /// The `info` that the key is encrypted under.
    pub fn hpke_info(&self) -> Vec<u8> {
        format!("kcs.v1 vault key\n{}\n{}", self.wallet_id, self.vault).into_bytes()
    }

    /// The associated data that the key is encrypted with.
    ///
    /// It keeps whoever passes the message on from presenting half of a PRF vault's key as a whole
    /// one, and a client that knows no versions from taking several keys for one.
    pub fn hpke_associated_data(&self) -> Vec<u8> {
        let version = (self.version > 1).then(|| format!("version {}\n", self.version));
        let prf = if self.prf_wraps.is_empty() { "" } else { "prf\n" };
        (version.unwrap_or_default() + prf).into_bytes()
    }
}
