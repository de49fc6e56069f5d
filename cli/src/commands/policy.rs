//! `kcs policy`.

use std::path::PathBuf;

use clap::Subcommand;
use kcs_policies::Bundle;
use serde_json::json;

use super::operator::PolicyCommand;
use crate::failure::Failure;
use crate::input;
use crate::output::Output;
use crate::session::Options;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Validate a bundle and print its hash
    Check { dir: PathBuf },
    #[command(flatten)]
    Operator(PolicyCommand),
}

impl Command {
    pub(crate) async fn run(self, options: &Options) -> Result<Output, Failure> {
        let dir = match self {
            Self::Check { dir } => dir,
            Self::Operator(command) => return command.run(options).await,
        };
        let bundle = Bundle::parse(input::policy_files(&dir)?)?;
        Ok(Output::value(json!({"policy_hash": bundle.hash().to_string()}), "policy_hash"))
    }
}

impl From<kcs_policies::Error> for Failure {
    fn from(error: kcs_policies::Error) -> Self {
        Self::Refused { code: "MALFORMED", rule: "policy".to_owned(), message: error.to_string() }
    }
}
