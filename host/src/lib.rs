//! The untrusted side of KCS: relay, store and discovery.
