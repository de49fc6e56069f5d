//! Why a TPM cannot do its job, and what to do about it.

use kcs_attestation::Hex;
use tss_esapi::constants::response_code::Tss2ResponseCodeKind;

/// Why a TPM cannot do its job. Each message ends with the next step.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The name of the TPM is not understood.
    #[error(
        "{0:?} does not name a TPM; write device:/dev/tpmrm0, swtpm:host=HOST,port=PORT, \
         mssim:host=HOST,port=PORT or tabrmd"
    )]
    Tcti(String),
    /// The chosen PCRs cannot identify code.
    #[error("{0}; choose among PCRs 0 to 15 and 17 to 22")]
    Pcrs(String),
    /// Nothing answers under that name.
    #[error("cannot reach the TPM {tcti:?}: {cause}; {advice}")]
    Unreachable {
        /// The name of the TPM.
        tcti: String,
        /// What went wrong.
        cause: String,
        /// The next step.
        advice: &'static str,
    },
    /// The TPM keeps no SHA-256 values of the chosen PCRs.
    #[error("the TPM has no SHA-256 bank for these PCRs; turn it on in the firmware's settings")]
    NoBank,
    /// The TPM makes no primary key without a password.
    #[error("the TPM's owner hierarchy has a password; remove it with `tpm2_changeauth -c owner`")]
    OwnerPassword,
    /// The TPM's keys are not those that were pinned.
    #[error(
        "this is another TPM, or it has been cleared; go back to the TPM that sealed the root \
         key, or restore from a backup"
    )]
    OtherTpm,
    /// The blob was sealed to another choice of PCRs.
    #[error("it was sealed to PCRs {sealed:?}, not {chosen:?}; choose those again")]
    OtherPcrs {
        /// What it was sealed to.
        sealed: Vec<u16>,
        /// What [`Tpm::open`](crate::Tpm::open) was given.
        chosen: Vec<u16>,
    },
    /// The blob does not open under the running measurement.
    #[error(
        "the measurement {running} is not approved: PCRs {changed:?} have changed since the key \
         was sealed; boot the earlier software, and have the quorum approve this measurement first"
    )]
    NotApproved {
        /// What the PCRs measure as now.
        running: Hex,
        /// The PCRs that differ from when the blob was sealed.
        changed: Vec<u16>,
    },
    /// The PCRs no longer describe the code that was started.
    #[error("PCRs {0:?} have changed while the service ran; find out why, and restart the machine")]
    ChangedWhileRunning(Vec<u16>),
    /// The blob comes from code that [`Tpm::with_predecessors`](crate::Tpm::with_predecessors)
    /// does not list.
    #[error(
        "it was sealed under the measurement {0}, which is no predecessor of this code; put back \
         the service's own store, or list that measurement"
    )]
    ForeignSealer(Hex),
    /// The blob is not as this TPM made it.
    #[error("the blob is damaged, or this TPM did not make it; put back an intact store")]
    Damaged,
    /// The blob is of a later format.
    #[error("the blob has format {0}, which this release cannot read; run a later release")]
    Version(u8),
    /// A resident key was given a secret that is not its own.
    #[error("the secret is not this key's; give the one that it was made with")]
    WrongSecret,
    /// The register is gone.
    #[error(
        "the TPM has no NV index {0:#010x}: someone has removed it, and nothing says any more \
         which ledger is the latest; restore from a backup"
    )]
    MissingIndex(u32),
    /// The register has another secret, or other attributes.
    #[error(
        "the NV index {0:#010x} is not the one that this service made, and nothing says any more \
         which ledger is the latest; restore from a backup"
    )]
    ForeignIndex(u32),
    /// No register can be made.
    #[error("the TPM has no room for an NV index; free an unused one with `tpm2_nvundefine`")]
    NoFreeIndex,
    /// The TPM is reached in a way that cannot extend a register.
    #[error("the TPM {0:?} cannot anchor a ledger; name one with device: or swtpm:")]
    NoRegisters(String),
    /// Too much was asked for.
    #[error("{found} {what} are outside the limits of 1 to {most}")]
    Limit {
        /// What was counted.
        what: &'static str,
        /// How many there are.
        found: usize,
        /// How many there may be.
        most: usize,
    },
    /// The TPM gave an answer that its specification rules out.
    #[error("the TPM gave {0}; check its firmware and its connection")]
    Answer(&'static str),
    /// The device or the socket failed.
    #[error("the connection to the TPM failed: {0}; check that the TPM is running")]
    Wire(#[from] std::io::Error),
    /// A command failed.
    #[error("a TPM command failed: {0}; check that the TPM is running and works with tpm2-tools")]
    Command(#[from] tss_esapi::Error),
}

impl Error {
    pub(crate) fn limit(what: &'static str, found: usize, most: usize) -> Result<(), Self> {
        if (1..=most).contains(&found) { Ok(()) } else { Err(Self::Limit { what, found, most }) }
    }

    /// Whether the TPM itself answered with one of `kinds`.
    pub(crate) fn is(&self, kinds: &[Tss2ResponseCodeKind]) -> bool {
        let Self::Command(tss_esapi::Error::Tss2Error(code)) = self else { return false };
        code.kind().is_some_and(|kind| kinds.contains(&kind))
    }

    /// `meaning`, if the TPM answered with one of `kinds`.
    pub(crate) fn explain(self, kinds: &[Tss2ResponseCodeKind], meaning: Self) -> Self {
        if self.is(kinds) { meaning } else { self }
    }
}
