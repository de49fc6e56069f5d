//! An SEV-SNP guest device.
