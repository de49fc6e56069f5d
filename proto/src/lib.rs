//! The messages of KCS. The `.proto` files beside this crate's source are their reference.

pub mod frame;
pub mod socket;

mod envelope;
mod status;
mod vaults;

pub use envelope::{Outcome, WalletRequest, WalletResponse};
pub use status::ErrorDetail;

/// For messages that hold a key or a password.
macro_rules! opaque_debug {
    ($($message:ident),+) => {$(
        impl std::fmt::Debug for $message {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($message)).finish_non_exhaustive()
            }
        }
    )+};
}

/// The public gRPC API.
#[allow(missing_docs)]
pub mod v1 {
    tonic::include_proto!("kcs.v1");

    /// The encoded `FileDescriptorSet`, for reflection.
    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("kcs.v1");

    /// The largest request or response, in bytes.
    pub const MAX_MESSAGE_BYTES: usize = 4 << 20;

    /// The name in the service's TLS certificate, whatever address it is reached at.
    pub const SERVER_NAME: &str = "kcs.internal";

    opaque_debug!(HotRecord, ImportAgentKeyRequest, PutRecordRequest, Submission);
}

/// What the enclave asks of its host.
#[allow(missing_docs)]
pub mod link {
    tonic::include_proto!("kcs.link.v1");
}

/// What the enclave stores.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod ledger {
    tonic::include_proto!("kcs.ledger.v1");

    opaque_debug!(DatabaseHome, RegisterHome);
}

/// What the enclaves of one deployment ask of each other.
#[allow(missing_docs)]
pub mod node {
    tonic::include_proto!("kcs.node.v1");
}
