//! The TPM platform on swtpm.
