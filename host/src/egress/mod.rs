//! The enclave's way out.
