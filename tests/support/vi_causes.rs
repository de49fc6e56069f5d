//! What the Verifiable Intent vectors leave unsaid.

/// The rule that stops each case that must be refused.
pub(crate) const CAUSES: [(&str, &str); 19] = [
    ("amount-over-max", "amount"),
    ("budget-exceeded", "budget"),
    ("immediate-mode", "typ"),
    ("l2-expired", "exp"),
    ("limit-of-other-pair", "amount"),
    ("merchant-not-allowed", "allowed_merchant"),
    ("occurrences-used-up", "max_occurrences"),
    ("payee-disclosures-withheld", "allowed_payee"),
    ("payee-not-allowed", "allowed_payee"),
    ("quantity-over-limit", "line_items"),
    ("second-use-flipped-signature", "single_use"),
    ("subscription-second-use", "single_use"),
    ("tampered-l2-payload", "signature"),
    ("two-products-from-one-line", "line_items"),
    ("unknown-constraint", "unknown_constraint"),
    ("untrusted-issuer", "signature"),
    ("wrong-agent-key", "agent_key"),
    ("wrong-currency", "amount"),
    ("wrong-instrument-type", "payment_instrument"),
];
