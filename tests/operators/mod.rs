//! The life of a deployment.
