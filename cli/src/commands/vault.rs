//! `kcs vault`.

use clap::Subcommand;
use kcs_client::{Error, RecipientConfig, RecipientKey, WalletKey, v1};
use kcs_formats::base64url;
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::output::Output;
use crate::session::{Options, Session};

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
                let (vault, receipt) = session.complete(wallet.create_vault(&name)).await?;
                Ok(Output::fields(describe(&vault)).with_receipt(&receipt))
            }
            Self::Unlock { name } => {
                let recipient = session.config.recipient.as_ref().ok_or_else(|| {
                    Failure::Usage("the config needs [recipient] with name and private_key".into())
                })?;
                let private = RecipientKey::load(&recipient.private_key)?;
                expect_enrolled(&session, recipient, &private).await?;
                let (sealed, receipt) =
                    session.complete(wallet.unlock_vault(&name, &recipient.name)).await?;
                receipt.expect_vault_key(&sealed)?;
                let key = base64url::encode(private.open(&sealed)?);
                Ok(Output::value(json!({"name": sealed.vault, "key": key}), "key")
                    .with_receipt(&receipt))
            }
        }
    }
}

/// Spares the owner an approval whose result could not be opened.
async fn expect_enrolled(
    session: &Session<'_>,
    recipient: &RecipientConfig,
    key: &RecipientKey,
) -> Result<(), Failure> {
    let wallet = match session.client.get_wallet(WalletKey::Id(session.wallet_id()?)).await {
        // A caller may be allowed to unlock a vault and not to read its wallet.
        Err(Error::Refused(_)) => return Ok(()),
        found => found?,
    };
    match wallet.recipients.iter().find(|enrolled| enrolled.name == recipient.name) {
        Some(enrolled) if enrolled.thumbprint != key.thumbprint() => {
            let cause = format!(
                "the private key is not that of the enrolled recipient, whose thumbprint is {}; \
                 name that key in the config, or enrol this one with `kcs recipient add`",
                enrolled.thumbprint
            );
            Err(Failure::file(&recipient.private_key, cause))
        }
        _ => Ok(()),
    }
}

pub(super) fn describe(vault: &v1::Vault) -> Value {
    json!({"name": vault.name, "created_at": vault.created_at})
}
