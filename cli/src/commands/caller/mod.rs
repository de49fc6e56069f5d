//! `kcs caller`.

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
