//! The commands for real machines.

mod image;

use clap::Subcommand;

use crate::failure::Failure;
use crate::output::Output;
use crate::session::Options;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Build the image that an enclave boots from, and print its measurement
    #[command(subcommand)]
    Image(image::Command),
}

impl Command {
    pub(crate) async fn run(self, _: &Options) -> Result<Output, Failure> {
        match self {
            Self::Image(command) => command.run(),
        }
    }
}
