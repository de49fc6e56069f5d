//! The Rust client of KCS: an attested channel, typed calls and retries.
