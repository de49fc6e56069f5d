//! The processes that are measured. Each listens on loopback, and ends when it is dropped.

pub(crate) mod delay;
pub(crate) mod floor;
pub(crate) mod node;
pub(crate) mod postgres;
pub(crate) mod vault;

use anyhow::Result;

use crate::tls::Dialer;
use crate::wire::{Channel, Line};

const CALLERS_PER_CONNECTION: usize = 64;

pub(crate) async fn grpc_lines(dialer: &Dialer, path: &str, callers: usize) -> Result<Vec<Line>> {
    let mut lines = Vec::new();
    while lines.len() < callers {
        let channel = Channel::open(dialer).await?;
        for _ in 0..CALLERS_PER_CONNECTION.min(callers - lines.len()) {
            lines.push(Line::Grpc(channel.method(path)?));
        }
    }
    Ok(lines)
}
