//! Floods, stalls and garbage get a refusal or back-pressure, and no crash.
