//! The service as wallet servers use it.
