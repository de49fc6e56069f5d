//! A bundle as a list of terms, and the changes between two such lists.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use serde::Serialize;

/// Terms by section, and then by subject.
#[derive(Default)]
pub(super) struct Terms {
    sections: BTreeMap<String, BTreeMap<String, Term>>,
    /// The sections' titles, in the order in which a signer should read them.
    order: Vec<String>,
}

impl Terms {
    /// Starts a section. Each title is used once.
    pub(super) fn section(&mut self, title: &str) -> Section<'_> {
        self.order.push(title.to_owned());
        Section(self.sections.entry(title.to_owned()).or_default())
    }

    pub(super) fn changes_to(&self, new: &Self) -> Vec<Change> {
        let removed = self.order.iter().filter(|title| !new.sections.contains_key(*title));
        let (mut changes, none) = (Vec::new(), BTreeMap::new());
        for title in new.order.iter().chain(removed) {
            let [old, new] = [self, new].map(|terms| terms.sections.get(title).unwrap_or(&none));
            for subject in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
                let (old, new) = (old.get(subject), new.get(subject));
                if old != new {
                    changes.push(Change {
                        section: title.clone(),
                        subject: subject.clone(),
                        old: old.map(|term| term.value.clone()),
                        new: new.map(|term| term.value.clone()),
                        may_widen: may_widen(old.map(|it| it.kind), new.map(|it| it.kind)),
                    });
                }
            }
        }
        changes
    }
}

/// Free text in a subject or a value is quoted with `{:?}`, so that no two terms read the same.
pub(super) struct Section<'a>(&'a mut BTreeMap<String, Term>);

impl Section<'_> {
    pub(super) fn add(&mut self, subject: impl Into<String>, value: impl Display, kind: Kind) {
        self.0.insert(subject.into(), Term { value: value.to_string(), kind });
    }

    /// Something that is trusted or allowed by being there.
    pub(super) fn grant(&mut self, subject: String) {
        self.add(subject, "", Kind::Grant);
    }

    pub(super) fn ceiling(&mut self, subject: &str, value: impl Display + Into<u64> + Copy) {
        self.add(subject, value, Kind::Ceiling(value.into()));
    }

    pub(super) fn floor(&mut self, subject: &str, value: impl Display + Into<u64> + Copy) {
        self.add(subject, value, Kind::Floor(value.into()));
    }
}

#[derive(PartialEq)]
struct Term {
    value: String,
    kind: Kind,
}

/// Which changes to a term may widen authority.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// Adding or altering it.
    Grant,
    /// Removing or altering it.
    Restriction,
    /// Raising it. It comes and goes with the grant that it bounds.
    Ceiling(u64),
    /// Lowering it. It comes and goes with the grant that it bounds.
    Floor(u64),
    /// Lowering or removing it.
    Demand(u64),
    /// Any.
    Unordered,
    /// None.
    Neutral,
}

fn may_widen(old: Option<Kind>, new: Option<Kind>) -> bool {
    use Kind::*;

    match (old, new) {
        (None, Some(new)) => matches!(new, Grant | Unordered),
        (Some(old), None) => matches!(old, Restriction | Demand(_) | Unordered),
        (Some(Ceiling(old)), Some(Ceiling(new))) => new > old,
        (Some(Floor(old)), Some(Floor(new))) | (Some(Demand(old)), Some(Demand(new))) => new < old,
        (Some(Neutral), Some(Neutral)) => false,
        _ => true,
    }
}

#[derive(Serialize)]
pub(super) struct Change {
    pub(super) section: String,
    subject: String,
    old: Option<String>,
    new: Option<String>,
    pub(super) may_widen: bool,
}

impl Change {
    /// Longer values get lines of their own. None is ever cut short.
    const INLINE_BYTES: usize = 40;

    pub(super) fn in_words(&self) -> Vec<String> {
        let Self { subject, old, new, may_widen, .. } = self;
        let mark = if *may_widen { '!' } else { ' ' };
        let verb = match (old, new) {
            (None, _) => "adds",
            (_, None) => "removes",
            _ => "changes",
        };
        let headline = format!("{mark} {verb} {subject}");
        let values = [("from", old), ("to  ", new)].into_iter();
        let values: Vec<_> =
            values.filter_map(|(label, value)| Some((label, value.as_deref()?))).collect();
        let is_short = values.iter().all(|(_, value)| value.len() <= Self::INLINE_BYTES);
        match values.as_slice() {
            [(_, "")] => vec![headline],
            [(_, only)] if is_short => vec![format!("{headline}: {only}")],
            [(_, only)] => vec![headline, format!("      {only}")],
            [(_, old), (_, new)] if is_short => vec![format!("{headline} from {old} to {new}")],
            both => {
                let details = both.iter().map(|(label, value)| format!("      {label} {value}"));
                [headline].into_iter().chain(details).collect()
            }
        }
    }
}
