//! Callers' certificates, and the offline policy tools.
