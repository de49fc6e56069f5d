//! The sockets between the enclave and its host.

use std::io;
use std::path::{Path, PathBuf};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{UnixListener, UnixStream};

/// The only way in and out of the enclave. Nothing that comes over it is trusted.
pub trait Transport: Send + Sync + 'static {
    /// One connection.
    type Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static;

    /// Opens the link to the host's store.
    fn connect(&self) -> impl Future<Output = io::Result<Self::Stream>> + Send;

    /// Waits for the host to relay a caller's connection.
    fn accept(&self) -> impl Future<Output = io::Result<Self::Stream>> + Send;
}

/// Unix sockets, for an enclave that shares a kernel with its host.
pub struct UnixTransport {
    host: PathBuf,
    listener: UnixListener,
}

impl UnixTransport {
    /// Listens at `enclave`, in place of any socket that an earlier enclave left there.
    pub fn bind(enclave: &Path, host: &Path) -> io::Result<Self> {
        use std::os::unix::fs::FileTypeExt;

        if enclave.symlink_metadata().is_ok_and(|found| found.file_type().is_socket()) {
            std::fs::remove_file(enclave)?;
        }
        Ok(Self { host: host.to_owned(), listener: UnixListener::bind(enclave)? })
    }
}

impl Transport for UnixTransport {
    type Stream = UnixStream;

    async fn connect(&self) -> io::Result<UnixStream> {
        UnixStream::connect(&self.host).await
    }

    async fn accept(&self) -> io::Result<UnixStream> {
        Ok(self.listener.accept().await?.0)
    }
}
