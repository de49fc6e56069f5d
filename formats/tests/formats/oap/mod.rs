//! OAP payments.
