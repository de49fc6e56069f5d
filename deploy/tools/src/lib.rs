//! Images, the production host and machine checks.
