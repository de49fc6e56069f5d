//! Why the guest cannot attest, seal or unseal.

use std::io;

use crate::firmware::Tcb;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(
        "cannot open /dev/sev-guest: {0}; run this image as an SEV-SNP guest, on a kernel with \
         the sev-guest driver (a guest under Azure's paravisor has no such device)"
    )]
    Absent(io::Error),
    #[error("the firmware gave no report: {0}; check that the guest runs at VMPL 0")]
    NoReport(io::Error),
    #[error("the device's report is not the one that was asked for")]
    OtherReport,
    #[error(
        "the host attaches no VCEK or VLEK to reports, so no client could verify them; load the \
         chip's certificates on the host and use Linux 6.7 or later with configfs mounted, or \
         give them to the guest"
    )]
    NoCertificates,
    #[error("the host's certificate table is malformed or too large; load it on the host again")]
    CertificateTable,
    #[error(
        "the firmware derived no key: {0}; check that the guest runs at VMPL 0 and that the host \
         does not mask the chip key"
    )]
    NoKey(io::Error),
    #[error("the firmware derived a key of all zeros, which means that it failed; update it")]
    ZeroKey,
    #[error(
        "it was sealed at the TCB {sealed}, but this guest can ask for no more than {newest}; \
         start it on the chip that sealed it, with that firmware or a later one committed"
    )]
    OlderFirmware { sealed: Tcb, newest: Tcb },
    #[error("it has format {0}, so another platform or a newer release sealed it")]
    Version(u8),
    #[error(
        "it was sealed by another image, on another chip or under another guest policy or host \
         data, or was altered; start the image that sealed it as it was started then"
    )]
    DoesNotOpen,
    #[error("a cryptographic operation failed")]
    Crypto(#[from] aws_lc_rs::error::Unspecified),
}
