//! WebAuthn against recorded ceremonies, and against faults that no recording has.

mod faults;
mod recorded;
