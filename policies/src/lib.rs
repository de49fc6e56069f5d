//! The KCS policy bundle, its Cedar schema and its evaluation.
