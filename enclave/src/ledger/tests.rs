//! Crashes, forks and tampering, against a store and an anchor that fail apart.
