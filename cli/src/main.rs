//! The `kcs` command: arguments, files and output.

mod commands;
mod demo;
mod dev;
mod failure;
mod input;
mod output;
mod session;
mod system;

use std::process::ExitCode;

use clap::Parser;

use crate::commands::Command;
use crate::failure::Failure;
use crate::session::Options;

/// As in the production enclave.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Key custody for wallets that let AI agents spend people's money.
///
/// Exit codes: 0 done, 1 fault, 2 wrong usage or an unreadable file, 3 refused, 4 step-up needed.
/// A FILE may be `-`, for standard input.
#[derive(Parser)]
#[command(name = "kcs", version, arg_required_else_help = true)]
struct Arguments {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    options: Options,
}

#[tokio::main]
async fn main() -> ExitCode {
    let Arguments { command, options } = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) if error.use_stderr() && std::env::args_os().any(|word| word == "--json") => {
            let cause = error.to_string();
            let cause =
                cause.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
            let cause = cause.split_whitespace().collect::<Vec<_>>().join(" ");
            return Failure::Usage(cause).report(true);
        }
        Err(error) => error.exit(),
    };
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
    match command.run(&options).await.and_then(|output| output.print(options.json)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(options.json),
    }
}
