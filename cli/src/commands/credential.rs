//! `kcs credential`.

use std::path::PathBuf;

use clap::Subcommand;
use kcs_client::v1::HolderKey;
use serde_json::{Value, json};

use super::embedded_json;
use super::pwma::proof;
use crate::failure::Failure;
use crate::input;
use crate::output::Output;
use crate::session::Options;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Sign the OID4VCI key proof for a new credential
    Request {
        /// The PWMA intent, in JSON
        #[arg(long, value_name = "FILE")]
        intent: PathBuf,
    },
    /// Sign the key-binding JWT that presents an SD-JWT VC over OID4VP
    Present {
        /// The PWMA intent, in JSON
        #[arg(long, value_name = "FILE")]
        intent: PathBuf,
    },
    /// List the keys that the wallet's credentials are bound to
    Keys,
    /// Destroy such a key; its credential can never be presented again
    DestroyKey {
        #[arg(allow_hyphen_values = true)]
        thumbprint: String,
    },
}

impl Command {
    pub(crate) async fn run(self, options: &Options) -> Result<Output, Failure> {
        let intent = match &self {
            Self::Request { intent } | Self::Present { intent } => {
                input::text(intent)?.into_bytes()
            }
            Self::Keys | Self::DestroyKey { .. } => Vec::new(),
        };
        let session = options.connect().await?;
        let wallet = session.wallet()?;
        match self {
            Self::Request { .. } => proof(session.complete(wallet.sign_key_proof(&intent)).await?),
            Self::Present { .. } => {
                proof(session.complete(wallet.sign_presentation(&intent)).await?)
            }
            Self::Keys => {
                let keys = wallet.list_holder_keys().await?.keys;
                let keys = keys.iter().map(describe).collect::<Result<Vec<_>, _>>()?;
                Ok(Output::list(json!({"keys": keys}), "keys"))
            }
            Self::DestroyKey { thumbprint } => {
                let (key, receipt) =
                    session.complete(wallet.destroy_holder_key(&thumbprint)).await?;
                Ok(Output::fields(describe(&key)?).with_receipt(&receipt))
            }
        }
    }
}

fn describe(key: &HolderKey) -> Result<Value, Failure> {
    Ok(json!({
        "thumbprint": key.thumbprint,
        "credential_issuer": key.credential_issuer,
        "created_at": key.created_at,
        "jwk": embedded_json(&key.jwk)?,
    }))
}
