//! `kcs operator`, `kcs status`, `kcs audit`, and the `kcs policy` commands that sign or connect.

use clap::Subcommand;

use crate::failure::Failure;
use crate::output::Output;
use crate::session::Options;

#[derive(Subcommand)]
pub(crate) enum Command {}

impl Command {
    pub(crate) async fn run(self, _: &Options) -> Result<Output, Failure> {
        match self {}
    }
}

#[derive(Subcommand)]
pub(crate) enum PolicyCommand {}

impl PolicyCommand {
    pub(crate) async fn run(self, _: &Options) -> Result<Output, Failure> {
        match self {}
    }
}
