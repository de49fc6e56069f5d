//! The two spellings of version 0.1. One set of rules serves both.

use std::fmt;

/// Which revision of the draft a credential follows. A mandate's `vct` tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// The draft of February 2026.
    February,
    /// The revision of April 2026, whose `vct` values end in `.1`.
    April,
}

impl Dialect {
    pub(super) const ALL: [Self; 2] = [Self::February, Self::April];

    pub(super) fn names(self) -> &'static Names {
        match self {
            Self::February => &FEBRUARY,
            Self::April => &APRIL,
        }
    }

    /// The `vct` of a mandate that sets limits for an agent.
    pub(super) fn open_vct(self, side: Side) -> String {
        format!("mandate.{side}.open{}", self.names().vct_suffix)
    }

    /// The `vct` of a mandate that states one purchase.
    pub(super) fn final_vct(self, side: Side) -> String {
        format!("mandate.{side}{}", self.names().vct_suffix)
    }

    /// The dialect and side for which `spell` gives `vct`.
    pub(super) fn identify(vct: &str, spell: fn(Self, Side) -> String) -> Option<(Self, Side)> {
        let sides = |dialect| [(dialect, Side::Checkout), (dialect, Side::Payment)];
        Self::ALL.into_iter().flat_map(sides).find(|&(dialect, side)| spell(dialect, side) == vct)
    }
}

/// The two mandates of a pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    Checkout,
    Payment,
}

impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Checkout => "checkout",
            Self::Payment => "payment",
        })
    }
}

/// What a dialect calls each constraint, and the members where the dialects differ.
pub(super) struct Names {
    vct_suffix: &'static str,
    pub(super) merchants: ListNames,
    pub(super) payees: ListNames,
    pub(super) line_items: &'static str,
    pub(super) line_items_members: &'static [&'static str],
    pub(super) amount: &'static str,
    pub(super) budget: &'static str,
    pub(super) budget_members: &'static [&'static str],
    pub(super) subscription: &'static str,
    pub(super) agent_recurrence: &'static str,
    pub(super) reference: &'static str,
    pub(super) frequencies: &'static [&'static str],
}

/// The `type` of an allow-list, and the member that holds its entries.
pub(super) struct ListNames {
    pub(super) kind: &'static str,
    pub(super) entries: &'static str,
}

const FEBRUARY: Names = Names {
    vct_suffix: "",
    merchants: ListNames {
        kind: "mandate.checkout.allowed_merchant",
        entries: "allowed_merchants",
    },
    payees: ListNames { kind: "payment.allowed_payee", entries: "allowed_payees" },
    line_items: "mandate.checkout.line_items",
    line_items_members: &["type", "items"],
    amount: "payment.amount",
    budget: "payment.budget",
    budget_members: &["type", "currency", "max"],
    subscription: "payment.recurrence",
    agent_recurrence: "payment.agent_recurrence",
    reference: "payment.reference",
    frequencies: &["DAILY", "WEEKLY", "BIWEEKLY", "MONTHLY", "QUARTERLY", "ANNUALLY"],
};

const APRIL: Names = Names {
    vct_suffix: ".1",
    merchants: ListNames { kind: "mandate.checkout.allowed_merchants", entries: "allowed" },
    payees: ListNames { kind: "mandate.payment.allowed_payees", entries: "allowed" },
    line_items: "mandate.checkout.line_items",
    line_items_members: &["type", "items", "match_mode"],
    amount: "mandate.payment.amount_range",
    budget: "mandate.payment.budget",
    budget_members: &["type", "currency", "min", "max"],
    subscription: "mandate.payment.recurrence",
    agent_recurrence: "mandate.payment.agent_recurrence",
    reference: "mandate.payment.reference",
    frequencies: &[
        "INDA", "DAIL", "WEEK", "TOWK", "TWMN", "MNTH", "TOMN", "QUTR", "FOMN", "SEMI", "YEAR",
        "TYEA",
    ],
};
