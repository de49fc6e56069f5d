//! Governance.
