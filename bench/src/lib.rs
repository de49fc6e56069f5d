//! Benchmarks of KCS.
