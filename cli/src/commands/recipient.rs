//! `kcs recipient`.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use clap::Subcommand;
use kcs_client::{RecipientKey, v1};
use serde_json::{Value, json};

use super::embedded_json;
use crate::failure::Failure;
use crate::input;
use crate::output::Output;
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
        let recipient = match self {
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
        Ok(Output::fields(describe(&recipient)))
    }
}

pub(super) fn describe(recipient: &v1::Recipient) -> Value {
    json!({"name": recipient.name, "thumbprint": recipient.thumbprint})
}

fn keygen(path: &Path) -> Result<Output, Failure> {
    let key = RecipientKey::generate()?;
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    file.and_then(|mut file| {
        writeln!(file, "{}", *key.private_jwk()).and_then(|()| file.sync_all())
    })
    .map_err(|cause| Failure::file(path, cause))?;
    embedded_json(&key.public_jwk()).map(Output::document)
}
