//! The protocol between host and enclave. Each real side runs in this process, on sockets in a
//! temporary folder, against a peer that the fuzzer plays.

#![no_main]

mod enclave;
mod host;

use std::fmt::Debug;

use kcs_fuzz::{Parser, shown};
use kcs_proto::frame;
use kcs_proto::link::{Request, Response};
use prost::Message;

kcs_fuzz::target![FRAMES, host::REQUESTS, enclave::ANSWERS];

const FRAMES: Parser = Parser {
    name: "frames",
    check: |wire| {
        block_on(async { round_trip::<Request>(wire).await.or(round_trip::<Response>(wire).await) })
    },
    seeds: host::conversations,
};

async fn round_trip<M: Message + Default + PartialEq + Debug>(mut wire: &[u8]) -> Option<()> {
    let message: M = shown(frame::read(&mut wire, frame::MAX_BATCH_BYTES).await)?;
    let mut written = Vec::new();
    frame::write(&mut written, &message).await.unwrap();
    let length = written.len() - 4;
    assert_eq!(frame::read::<M>(&mut &written[..], length).await.unwrap(), message);
    assert!(length == 0 || frame::read::<M>(&mut &written[..], length - 1).await.is_err());
    Some(())
}

/// With a runtime of its own, so that no task outlives an input.
fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}
