//! AMD SEV-SNP as a platform of KCS.
