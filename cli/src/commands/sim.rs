//! `kcs sim`.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use kcs_client::v1::Challenge;
use kcs_formats::json::Field;
use serde_json::json;

use crate::dev::Folder;
use crate::failure::Failure;
use crate::input;
use crate::output::Output;
use crate::session::Options;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Answer a challenge as the simulated approver, and print a file for --evidence
    Approve {
        /// What the command that exited with 4 printed
        challenge_file: PathBuf,
        /// Who approves [default: the wallet's user]
        #[arg(long, value_name = "ID")]
        user: Option<String>,
    },
    /// Show the enclave's clock, or move it forward
    Clock {
        /// How far to move it
        #[arg(long, value_name = "SECONDS", default_value_t = 0)]
        advance: u32,
    },
}

impl Command {
    pub(crate) async fn run(self, options: &Options) -> Result<Output, Failure> {
        match self {
            Self::Approve { challenge_file, user } => {
                let challenge = read_challenge(&challenge_file)?;
                let credential =
                    options.connect().await?.approve(&challenge, user.as_deref()).await?;
                Ok(Output::document(json!({"ticket": challenge.ticket, "credential": credential})))
            }
            Self::Clock { advance } => {
                let clock = Folder::named_by(&options.config()?)?.clock()?;
                if advance > 0 {
                    clock.set(clock.now().plus(advance.into()))?;
                }
                Ok(Output::value(json!({"now": clock.now().0}), "now"))
            }
        }
    }
}

fn read_challenge(path: &Path) -> Result<Challenge, Failure> {
    let printed = input::json(path)?;
    let challenge =
        Field::root("challenge", printed.get("challenge").unwrap_or(&printed)).object()?;
    Ok(Challenge {
        intent: challenge.get("intent")?.value().to_string(),
        ticket: challenge.get("ticket")?.str()?.to_owned(),
        min_level: challenge.get("min_level")?.str()?.to_owned(),
        ..Challenge::default()
    })
}
