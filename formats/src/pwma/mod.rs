//! PWMA 0.2: intents, envelopes, mandates and capabilities.
