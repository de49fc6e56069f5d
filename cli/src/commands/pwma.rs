//! `kcs mandate`, `kcs capability` and `kcs jwks`.

use std::path::PathBuf;

use clap::Subcommand;
use kcs_client::Receipt;
use kcs_client::v1::Token;
use serde_json::json;

use super::embedded_json;
use crate::failure::Failure;
use crate::input;
use crate::output::Output;
use crate::session::Options;

#[derive(Subcommand)]
pub(crate) enum MandateCommand {
    /// Issue a mandate from a PWMA intent
    Issue {
        /// The intent, in JSON
        #[arg(long, value_name = "FILE")]
        intent: PathBuf,
        /// Delegate from this mandate
        #[arg(long, value_name = "JWT_FILE")]
        parent: Option<PathBuf>,
    },
    /// List the active mandates, with what is left of each
    List,
}

impl MandateCommand {
    pub(crate) async fn run(self, options: &Options) -> Result<Output, Failure> {
        let (intent, parent) = match self {
            Self::Issue { intent, parent } => (intent, parent),
            Self::List => return super::hot_wallet::list_mandates(options).await,
        };
        let intent = input::text(&intent)?;
        let parent = parent.as_deref().map(input::token).transpose()?;
        let session = options.connect().await?;
        let call = session.wallet()?.issue_mandate(intent.as_bytes(), parent.as_deref());
        session.complete(call).await.map(token)
    }
}

#[derive(Subcommand)]
pub(crate) enum CapabilityCommand {
    /// Mint a capability for an action, and count it as spent
    Mint {
        /// The mandate to spend from
        #[arg(long, value_name = "JWT_FILE")]
        mandate: PathBuf,
        /// The action instance, in JSON
        #[arg(long, value_name = "FILE")]
        action: PathBuf,
        /// The relying party
        #[arg(long, value_name = "URI")]
        audience: String,
        /// Say whether it would be minted, and spend nothing
        #[arg(long)]
        dry_run: bool,
    },
}

impl CapabilityCommand {
    pub(crate) async fn run(self, options: &Options) -> Result<Output, Failure> {
        let Self::Mint { mandate, action, audience, dry_run } = self;
        let (mandate, action) = (input::token(&mandate)?, input::text(&action)?);
        let session = options.connect().await?;
        let call = session.wallet()?.mint_capability(&mandate, action.as_bytes(), &audience);
        if dry_run {
            return Ok(super::dry_run(call.dry_run().await?));
        }
        session.complete(call).await.map(token)
    }
}

pub(super) async fn jwks(options: &Options) -> Result<Output, Failure> {
    let keys = options.connect().await?.client.issuer_keys().await?;
    embedded_json(&keys.jwks).map(Output::document)
}

fn token((Token { token, expires_at }, receipt): (Token, Receipt)) -> Output {
    Output::value(json!({"token": token, "expires_at": expires_at}), "token").with_receipt(&receipt)
}
