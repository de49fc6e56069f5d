//! TPM 2.0 as a platform of KCS.
