//! Images, the production host and `kcs doctor`.

mod images;
mod sockets;

use crate::support::dev::Ran;

/// The message of a command that was given wrong usage or a wrong file.
#[track_caller]
fn complaint(ran: Ran) -> String {
    ran.exits(2)["error"]["message"].as_str().unwrap().to_owned()
}
