//! Images, the production host and `kcs doctor`.

mod sockets;
