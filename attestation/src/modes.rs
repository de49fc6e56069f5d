//! The named modes in which a service runs.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Defines an enum with one spelling for text, JSON and TOML alike.
macro_rules! named {
    ($(#[$meta:meta])+ $mode:ident { $($(#[$doc:meta])+ $variant:ident = $name:literal,)+ }) => {
        $(#[$meta])+
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $mode {
            $($(#[$doc])+ $variant,)+
        }

        impl $mode {
            /// The name in statements, configuration and output.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }
        }

        impl fmt::Display for $mode {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl FromStr for $mode {
            type Err = UnknownName;

            fn from_str(name: &str) -> Result<Self, UnknownName> {
                match name {
                    $($name => Ok(Self::$variant),)+
                    _ => Err(UnknownName { expected: &[$($name),+], found: name.to_owned() }),
                }
            }
        }

        impl Serialize for $mode {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.as_str())
            }
        }

        impl<'de> Deserialize<'de> for $mode {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
            }
        }
    };
}

named! {
    /// What an enclave runs on.
    Platform {
        /// Software under a test root. It protects nothing.
        Simulator = "sim",
        /// A machine with a TPM 2.0.
        Tpm = "tpm",
        /// AWS Nitro Enclaves.
        Nitro = "nitro",
        /// AMD SEV-SNP.
        Snp = "snp",
    }
}

named! {
    /// What the ledger withstands without forgetting a spend, weakest first.
    #[derive(PartialOrd, Ord)]
    Freshness {
        /// Crashes.
        CrashSafe = "crash-safe",
        /// Also a restored or copied disk.
        TpmCounter = "tpm-counter",
        /// Also a hostile host and forked enclaves.
        External = "external",
    }
}

named! {
    /// Where an enclave learns the time.
    TimeSource {
        /// A clock that the host can steer.
        HostClock = "host-clock",
        /// The timestamps of the Nitro Security Module.
        Nsm = "nsm",
        /// The clock of the external store, read over pinned TLS.
        Database = "database",
    }
}

named! {
    /// A generation of AMD processors. Each has a root of its own.
    #[derive(PartialOrd, Ord)]
    Generation {
        /// Third-generation EPYC.
        Milan = "milan",
        /// Fourth-generation EPYC, with Bergamo and Siena.
        Genoa = "genoa",
        /// Fifth-generation EPYC.
        Turin = "turin",
    }
}

/// A name that is no [`Platform`], [`Freshness`], [`TimeSource`] or [`Generation`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected one of {}, found {found:?}", expected.join(", "))]
pub struct UnknownName {
    expected: &'static [&'static str],
    found: String,
}
