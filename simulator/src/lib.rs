//! Stand-ins for the world around KCS, for development and tests.
