//! Passkeys: WebAuthn registrations and assertions.
