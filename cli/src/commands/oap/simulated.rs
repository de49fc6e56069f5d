//! `kcs sim oap`.

use std::path::PathBuf;

use clap::Subcommand;
use serde_json::json;

use crate::dev::Folder;
use crate::failure::Failure;
use crate::input;
use crate::output::Output;
use crate::session::Options;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Print a party's DID. Any name has a key, and `kcs dev` pins that of `rail`
    Did { name: String },
    /// Print a JSON file with that party's signature added
    Sign { name: String, file: PathBuf },
}

impl Command {
    pub(crate) fn run(self, options: &Options) -> Result<Output, Failure> {
        let folder = Folder::named_by(&options.config()?)?;
        Ok(match self {
            Self::Did { name } => {
                Output::value(json!({"did": folder.oap_party(&name)?.did()}), "did")
            }
            Self::Sign { name, file } => {
                Output::document(folder.oap_party(&name)?.sign(&input::json(&file)?)?)
            }
        })
    }
}
