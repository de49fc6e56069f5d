//! Copies bytes between callers and the enclave. TLS ends at those two, not here.

use std::io;

use kcs_proto::socket::Address;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::State;

/// The enclave bounds the number of connections, and those that it closes end here too.
pub(crate) async fn serve(
    listener: TcpListener,
    enclave: Address,
    mut state: watch::Receiver<State>,
) {
    let mut connections = JoinSet::new();
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            _ = state.wait_for(|state| state.draining) => break,
        };
        match accepted {
            Ok((caller, _)) => drop(connections.spawn(relay(caller, enclave.clone()))),
            Err(cause) => crate::back_off(cause).await,
        }
        while connections.try_join_next().is_some() {}
    }
    drop(listener);
    while connections.join_next().await.is_some() {}
}

async fn relay(mut caller: TcpStream, enclave: Address) -> io::Result<()> {
    caller.set_nodelay(true)?;
    let enclave = enclave.connect().await?;
    let (mut from_caller, mut to_caller) = caller.split();
    let (mut from_enclave, mut to_enclave) = tokio::io::split(enclave);
    // HTTP/2 has no use for a half-closed connection, so the first end to close ends both.
    tokio::select! {
        copied = tokio::io::copy(&mut from_caller, &mut to_enclave) => copied.map(drop),
        copied = tokio::io::copy(&mut from_enclave, &mut to_caller) => copied.map(drop),
    }
}
