//! AWS Nitro Enclaves as a platform of KCS.
