//! `kcs vault`.

use clap::Subcommand;
use kcs_client::{RecipientKey, v1};
use kcs_formats::base64url;
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::output::Output;
use crate::session::Options;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make a 32-byte vault key
    Create {
        #[arg(default_value = "default")]
        name: String,
    },
    /// Release a vault key to the config's recipient and print it; the owner must approve
    Unlock {
        #[arg(default_value = "default")]
        name: String,
    },
}

impl Command {
    pub(crate) async fn run(self, options: &Options) -> Result<Output, Failure> {
        let session = options.connect().await?;
        let wallet = session.wallet()?;
        match self {
            Self::Create { name } => {
                Ok(Output::fields(describe(&session.complete(wallet.create_vault(&name)).await?)))
            }
            Self::Unlock { name } => {
                let recipient = session.config.recipient.as_ref().ok_or_else(|| {
                    Failure::Usage("the config needs [recipient] with name and private_key".into())
                })?;
                let private = RecipientKey::load(&recipient.private_key)?;
                let sealed = session.complete(wallet.unlock_vault(&name, &recipient.name)).await?;
                let key = base64url::encode(private.open(&sealed)?);
                Ok(Output::value(json!({"name": sealed.vault, "key": key}), "key"))
            }
        }
    }
}

pub(super) fn describe(vault: &v1::Vault) -> Value {
    json!({"name": vault.name, "created_at": vault.created_at})
}
