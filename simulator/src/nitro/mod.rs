//! A Nitro Secure Module and a KMS.
