//! What the end-to-end tests share.

pub(crate) mod dev;
pub(crate) mod documents;
pub(crate) mod vectors;
