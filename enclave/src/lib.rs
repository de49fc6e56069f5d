//! The trusted side of KCS: keys, step-up, operations and the ledger.
