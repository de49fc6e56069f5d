//! The sockets between a host and its enclave.

use std::path::PathBuf;
use std::{fmt, fs, io};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{UnixListener, UnixStream};

/// Where one side listens and the other connects.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Address {
    /// For an enclave that shares a kernel with its host.
    Unix(PathBuf),
}

impl Address {
    /// Opens a connection.
    pub async fn connect(&self) -> io::Result<Stream> {
        match self {
            Self::Unix(path) => Ok(Box::new(UnixStream::connect(path).await?)),
        }
    }

    /// Listens here, in place of any socket that an earlier process left behind.
    pub fn listen(&self) -> io::Result<Listener> {
        use std::os::unix::fs::FileTypeExt;

        match self {
            Self::Unix(path) => {
                if path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket()) {
                    fs::remove_file(path)?;
                }
                UnixListener::bind(path).map(Listener)
            }
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

/// A listening socket.
pub struct Listener(UnixListener);

impl Listener {
    /// Waits for the next connection.
    pub async fn accept(&self) -> io::Result<Stream> {
        Ok(Box::new(self.0.accept().await?.0))
    }
}

/// One connection.
pub type Stream = Box<dyn Duplex>;

/// What a [`Stream`] can do.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Sync + Unpin> Duplex for S {}
