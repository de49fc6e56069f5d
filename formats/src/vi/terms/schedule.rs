//! The two constraints with dates: subscriptions, and purchases that the agent repeats.

use super::violated;
use crate::json::{Field, Object};
use crate::vi::dialect::Names;
use crate::{Refusal, UnixTime};

const DAY_SECONDS: u64 = 86_400;

/// Whole days in UTC, the first and the last included.
pub(super) struct Schedule {
    pub(super) repeater: Repeater,
    frequency: &'static str,
    starts: UnixTime,
    /// The midnight after the last day.
    pub(super) ends: Option<UnixTime>,
    pub(super) max_count: Option<u64>,
}

/// Who makes the later charges.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Repeater {
    /// One purchase sets up a subscription, and the merchant charges outside this protocol.
    Merchant,
    /// The agent signs each purchase.
    Agent,
}

impl Schedule {
    pub(super) fn read(
        constraint: &Object<'_>,
        repeater: Repeater,
        names: &Names,
    ) -> Result<Self, Refusal> {
        let (count, last_day) = match repeater {
            Repeater::Merchant => ("number", constraint.optional("end_date")),
            Repeater::Agent => ("max_occurrences", Some(constraint.get("end_date")?)),
        };
        constraint.only(&["type", "frequency", "start_date", "end_date", count])?;
        let frequency =
            constraint.get("frequency")?.parse("a frequency of this dialect", |code| {
                let on_demand = (repeater == Repeater::Agent).then_some("ON_DEMAND");
                names.frequencies.iter().copied().chain(on_demand).find(|&known| known == code)
            })?;
        let starts = read_date(&constraint.get("start_date")?)?;
        let read_end = |field: Field<'_>| match read_date(&field)? {
            day if day < starts => Err(field.must_be("start_date or later")),
            day => Ok(day.plus(DAY_SECONDS)),
        };
        Ok(Self {
            repeater,
            frequency,
            starts,
            ends: last_day.map(read_end).transpose()?,
            max_count: constraint.read_optional(count, |count| count.positive())?,
        })
    }

    pub(super) fn in_words(&self) -> String {
        let Self { frequency, starts, .. } = self;
        let count = self.max_count.map_or("any number of".into(), |max| format!("up to {max}"));
        let ends = self.ends.map_or("with no end".into(), |ends| format!("until {ends}"));
        match self.repeater {
            Repeater::Merchant => format!(
                "Subscription: {count} {frequency} charges from {starts} {ends}. \
                 The amounts here bound only its first charge."
            ),
            // The frequency is left out because nothing enforces it.
            Repeater::Agent => format!("Repeats: {count} purchases from {starts} {ends}."),
        }
    }

    /// A subscription may be set up before its first day.
    pub(super) fn check(&self, now: UnixTime) -> Result<(), Refusal> {
        let rule = match self.repeater {
            Repeater::Merchant => "recurrence",
            Repeater::Agent => "agent_recurrence",
        };
        if self.repeater == Repeater::Agent && now < self.starts {
            return Err(violated(rule, format!("it starts at {}; it is now {now}", self.starts)));
        }
        match self.ends {
            Some(ends) if now >= ends => {
                Err(violated(rule, format!("it ended at {ends}; it is now {now}")))
            }
            _ => Ok(()),
        }
    }
}

fn read_date(field: &Field<'_>) -> Result<UnixTime, Refusal> {
    field.parse("a date such as 2026-03-01", |date| {
        UnixTime::from_rfc3339(&format!("{date}T00:00:00Z"))
    })
}
