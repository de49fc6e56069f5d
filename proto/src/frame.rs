//! Messages on the link between host and enclave: four big-endian bytes of length, then protobuf.

use std::io::{Error, ErrorKind, Result};

use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// The most that one batch of the ledger, or one page of its entries, may take on the link.
pub const MAX_BATCH_BYTES: usize = 16 << 20;

/// Sends one message.
pub async fn write(stream: &mut (impl AsyncWrite + Unpin), message: &impl Message) -> Result<()> {
    let length = message.encoded_len();
    let mut frame = Vec::with_capacity(length.saturating_add(4));
    frame.extend(u32::try_from(length).map_err(Error::other)?.to_be_bytes());
    message.encode(&mut frame)?;
    stream.write_all(&frame).await
}

/// Receives one message of at most `max_bytes`. It is not safe to cancel.
pub async fn read<M: Message + Default>(
    stream: &mut (impl AsyncRead + Unpin),
    max_bytes: usize,
) -> Result<M> {
    let length = usize::try_from(stream.read_u32().await?).map_err(Error::other)?;
    if length > max_bytes {
        let message = format!("a frame has {length} bytes; the limit is {max_bytes}");
        return Err(Error::new(ErrorKind::InvalidData, message));
    }
    let mut frame = vec![0; length];
    stream.read_exact(&mut frame).await?;
    Ok(M::decode(frame.as_slice())?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::ReadReply;

    #[tokio::test]
    async fn a_frame_over_the_limit_is_refused_by_its_length_alone() {
        let message = ReadReply { keep_until: 1, id: vec![7; 32] };
        let mut wire = Vec::new();
        write(&mut wire, &message).await.unwrap();
        assert_eq!(read::<ReadReply>(&mut &wire[..], 36).await.unwrap(), message);
        let error = read::<ReadReply>(&mut &wire[..4], 35).await.unwrap_err();
        assert_eq!(error.to_string(), "a frame has 36 bytes; the limit is 35");
    }
}
