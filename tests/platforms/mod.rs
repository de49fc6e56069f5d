//! One story on every platform.
