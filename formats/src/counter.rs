//! The one counter that every protocol's cumulative limits are checked against.

use std::collections::BTreeSet;
use std::num::NonZeroU64;

use crate::{Code, Currency, Money, Refusal, UnixTime};

/// Uses and totals by currency, over a lifetime or a rolling window.
///
/// A reservation is a charge that is later [released](Counter::release).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counter {
    window: Option<Window>,
    slots: Vec<Slot>,
}

impl Counter {
    /// A rolling counter forgets charges in this many steps, which bounds its size.
    const STEPS_PER_WINDOW: u64 = 32;

    /// A counter that never forgets.
    pub const fn lifetime() -> Self {
        Self { window: None, slots: Vec::new() }
    }

    /// A counter that forgets each charge after `seconds`.
    pub const fn rolling(seconds: u64) -> Self {
        Self::rolling_in_steps(seconds, seconds.div_ceil(Self::STEPS_PER_WINDOW))
    }

    /// A rolling counter that errs by at most `step` seconds, and always towards counting too much.
    pub const fn rolling_in_steps(seconds: u64, step: u64) -> Self {
        let step = match NonZeroU64::new(step) {
            Some(step) => step,
            None => NonZeroU64::MIN,
        };
        Self { window: Some(Window { seconds, step }), slots: Vec::new() }
    }

    /// Counts one use of `amount`.
    pub fn charge(&mut self, amount: Money, now: UnixTime) {
        self.charge_as_of(amount, now, now);
    }

    /// Counts one use of `amount` from `now`, for as long as if it were made at `charged_at`.
    pub fn charge_as_of(&mut self, amount: Money, charged_at: UnixTime, now: UnixTime) {
        self.slots.retain(|slot| slot.is_live(now));
        let until = self.counted_until(charged_at);
        match self.slot(amount.currency, until) {
            // 2^64 charges of under 2^64 each cannot reach the end of either number.
            Some(slot) => {
                slot.uses = slot.uses.saturating_add(1);
                slot.minor = slot.minor.saturating_add(amount.minor.into());
            }
            None => self.slots.push(Slot {
                currency: amount.currency,
                until,
                uses: 1,
                minor: amount.minor.into(),
            }),
        }
    }

    /// Takes back the charge of `amount` made at `charged_at`, if it still counts.
    pub fn release(&mut self, amount: Money, charged_at: UnixTime) {
        if let Some(slot) = self.slot(amount.currency, self.counted_until(charged_at))
            && let Some(uses) = slot.uses.checked_sub(1)
            && let Some(minor) = slot.minor.checked_sub(amount.minor.into())
        {
            (slot.uses, slot.minor) = (uses, minor);
        }
    }

    /// The number of charges that count at `now`, in any currency.
    pub fn uses(&self, now: UnixTime) -> u64 {
        self.live(now).fold(0, |sum, slot| sum.saturating_add(slot.uses))
    }

    /// The minor units of `currency` that count at `now`.
    pub fn total(&self, currency: Currency, now: UnixTime) -> u128 {
        self.live(now)
            .filter(|slot| slot.currency == currency)
            .fold(0, |sum, slot| sum.saturating_add(slot.minor))
    }

    /// The currencies that it holds charges in.
    pub fn currencies(&self, now: UnixTime) -> BTreeSet<Currency> {
        self.live(now).map(|slot| slot.currency).collect()
    }

    /// All that it holds, to be stored.
    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    /// This kind of counter, holding `slots`.
    #[must_use]
    pub fn with_slots(self, slots: Vec<Slot>) -> Self {
        Self { slots, ..self }
    }

    fn counted_until(&self, charged_at: UnixTime) -> Option<UnixTime> {
        let Window { seconds, step } = self.window?;
        let end = charged_at.plus(seconds).0.checked_next_multiple_of(step.get())?;
        Some(UnixTime(end))
    }

    fn slot(&mut self, currency: Currency, until: Option<UnixTime>) -> Option<&mut Slot> {
        self.slots.iter_mut().find(|slot| slot.currency == currency && slot.until == until)
    }

    fn live(&self, now: UnixTime) -> impl Iterator<Item = &Slot> {
        self.slots.iter().filter(move |slot| slot.is_live(now))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Window {
    seconds: u64,
    step: NonZeroU64,
}

/// The charges in one currency that stop counting at one time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slot {
    /// Their currency.
    pub currency: Currency,
    /// Their last second, if they have one.
    pub until: Option<UnixTime>,
    /// Their number.
    pub uses: u64,
    /// Their sum.
    pub minor: u128,
}

impl Slot {
    fn is_live(&self, now: UnixTime) -> bool {
        self.until.is_none_or(|until| now <= until)
    }
}

/// A bound on a [`Counter`]. `rule` is the protocol's own name for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// At most `max` charges.
    Uses {
        /// The name that a refusal gives.
        rule: &'static str,
        /// The highest count allowed.
        max: u64,
    },
    /// Charges only in the currency of `max`, adding up to no more than it.
    Total {
        /// The name that a refusal gives.
        rule: &'static str,
        /// The highest total allowed.
        max: Money,
    },
}

impl Limit {
    /// Whether `counter` has room for one more charge of `amount`.
    pub fn check(&self, counter: &Counter, amount: Money, now: UnixTime) -> Result<(), Refusal> {
        let (code, rule, why) = match *self {
            Self::Uses { rule, max } => {
                let used = counter.uses(now);
                if used < max {
                    return Ok(());
                }
                let why =
                    format!("the limit is {max} and this would be use {}", used.saturating_add(1));
                (Code::LimitExceeded, rule, why)
            }
            Self::Total { rule, max } if max.currency != amount.currency => {
                let why = format!(
                    "the limit is in {} and the amount in {}",
                    max.currency, amount.currency
                );
                (Code::ConstraintViolated, rule, why)
            }
            Self::Total { rule, max } => {
                let spent = counter.total(max.currency, now);
                let total = spent.saturating_add(amount.minor.into());
                if total <= max.minor.into() {
                    return Ok(());
                }
                let why = format!(
                    "the limit is {} {} minor units; {spent} are spent, and {} more would make {total}",
                    max.minor, max.currency, amount.minor
                );
                (Code::LimitExceeded, rule, why)
            }
        };
        Err(Refusal::new(code, rule, format!("{rule}: {why}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: UnixTime = UnixTime(1_800_000_000);

    fn money(code: &str, minor: u64) -> Money {
        Money { currency: Currency::from_upper(code).unwrap(), minor }
    }

    #[test]
    fn a_total_may_be_reached_but_not_passed() {
        let limit = Limit::Total { rule: "budget", max: money("USD", 100) };
        let mut counter = Counter::lifetime();
        counter.charge(money("USD", 60), NOW);
        assert_eq!(limit.check(&counter, money("USD", 40), NOW), Ok(()));
        let refusal = limit.check(&counter, money("USD", 41), NOW).unwrap_err();
        assert_eq!(refusal.code(), Code::LimitExceeded);
        assert_eq!(
            refusal.message(),
            "budget: the limit is 100 USD minor units; 60 are spent, and 41 more would make 101"
        );
    }

    #[test]
    fn a_total_does_not_wrap_around() {
        let limit = Limit::Total { rule: "budget", max: money("USD", u64::MAX) };
        let mut counter = Counter::lifetime();
        counter.charge(money("USD", u64::MAX), NOW);
        assert!(limit.check(&counter, money("USD", 1), NOW).is_err());
    }

    #[test]
    fn a_total_refuses_another_currency() {
        let limit = Limit::Total { rule: "budget", max: money("USD", 100) };
        let refusal = limit.check(&Counter::lifetime(), money("EUR", 1), NOW).unwrap_err();
        assert_eq!(refusal.code(), Code::ConstraintViolated);
    }

    #[test]
    fn uses_count_across_currencies_and_a_release_gives_one_back() {
        let limit = Limit::Uses { rule: "uses", max: 2 };
        let mut counter = Counter::lifetime();
        counter.charge(money("USD", 0), NOW);
        counter.charge(money("EUR", 5), NOW);
        assert!(limit.check(&counter, money("JPY", 1), NOW).is_err());
        counter.release(money("EUR", 5), NOW);
        assert_eq!(limit.check(&counter, money("JPY", 1), NOW), Ok(()));
        assert_eq!(counter.total(money("EUR", 0).currency, NOW), 0);
    }

    #[test]
    fn a_charge_dated_ahead_counts_at_once_and_displaces_no_other() {
        let (mut counter, amount) = (Counter::rolling_in_steps(100, 1), money("USD", 1));
        counter.charge(amount, NOW);
        counter.charge_as_of(amount, NOW.plus(500), NOW);
        let totals = [0, 101, 600, 601].map(|at| counter.total(amount.currency, NOW.plus(at)));
        assert_eq!(totals, [2, 1, 1, 0]);
    }

    #[test]
    fn a_rolling_window_never_counts_too_little_and_stays_small() {
        const DAY: u64 = 86_400;
        let mut random = fastrand::Rng::with_seed(1);
        let (mut counter, mut charges, mut now) = (Counter::rolling(DAY), Vec::new(), NOW);
        for _ in 0..2000 {
            now = now.plus(random.u64(..1500));
            let amount = money("USD", random.u64(..1000));
            counter.charge(amount, now);
            charges.push((now, u128::from(amount.minor)));
            let within = |seconds| -> u128 {
                let recent = charges.iter().filter(|(at, _)| at.plus(seconds) >= now);
                recent.map(|(_, minor)| minor).sum()
            };
            let counted = counter.total(amount.currency, now);
            assert!((within(DAY)..=within(DAY + DAY / 32)).contains(&counted));
            assert!(counter.slots.len() <= 34);
        }
    }
}
