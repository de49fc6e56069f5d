//! What a relying party needs to accept a PWMA capability.
