//! OAP payments: RFC 0032.
