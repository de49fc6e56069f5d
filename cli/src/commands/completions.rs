//! `kcs completions`.

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use serde_json::json;

use crate::Arguments;
use crate::failure::Failure;
use crate::output::Output;

pub(super) fn script(shell: Shell) -> Result<Output, Failure> {
    // The generators would offer hidden commands too.
    let all = Arguments::command();
    let mut public = Command::new("kcs")
        .version(env!("CARGO_PKG_VERSION"))
        .args(all.get_arguments())
        .subcommands(all.get_subcommands().filter(|command| !command.is_hide_set()));
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut public, "kcs", &mut script);
    let script = String::from_utf8(script).map_err(Failure::fault)?;
    Ok(Output::verbatim(json!({"script": script}), script.trim_end()))
}
