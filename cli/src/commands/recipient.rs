//! `kcs recipient`.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use kcs_client::{RecipientKey, v1};
use serde_json::{Value, json};

use super::embedded_json;
use crate::failure::Failure;
use crate::input;
use crate::output::{NewFile, Output};
use crate::session::Options;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Write a new private key to a file that does not exist, and print its public JWK
    Keygen { private_jwk_file: PathBuf },
    /// Enrol a public P-256 JWK; the owner must approve
    Add { name: String, jwk_file: PathBuf },
    /// Remove a recipient; the owner must approve
    Remove { name: String },
}

impl Command {
    pub(crate) async fn run(self, options: &Options) -> Result<Output, Failure> {
        let (recipient, receipt) = match self {
            Self::Keygen { private_jwk_file } => return keygen(&private_jwk_file),
            Self::Add { name, jwk_file } => {
                let jwk = input::text(&jwk_file)?;
                let session = options.connect().await?;
                session.complete(session.wallet()?.add_recipient(&name, jwk.as_bytes())).await?
            }
            Self::Remove { name } => {
                let session = options.connect().await?;
                session.complete(session.wallet()?.remove_recipient(&name)).await?
            }
        };
        Ok(Output::fields(describe(&recipient)).with_receipt(&receipt))
    }
}

pub(super) fn describe(recipient: &v1::Recipient) -> Value {
    json!({"name": recipient.name, "thumbprint": recipient.thumbprint})
}

fn keygen(path: &Path) -> Result<Output, Failure> {
    let key = RecipientKey::generate()?;
    let mut file = NewFile::create(path)?;
    file.write(key.private_jwk().as_bytes())?;
    file.write(b"\n")?;
    file.finish()?;
    embedded_json(&key.public_jwk()).map(Output::document)
}
