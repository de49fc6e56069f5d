//! One wallet's mandates, payments and subscriptions.
//!
//! A [`Change`] replaces whole records, and the counters follow from the records. So the book that
//! a replay builds is the book that was in service.

mod change;
mod records;
mod stored;

pub use change::{Change, Shift};
pub use records::Reservation;
pub(super) use records::{
    Outcome, Payment, PriceChange, Registered, Signed, Stage, Standing, Subscription,
};

use std::collections::{BTreeMap, BTreeSet};

use super::mandate::Mandate;
use super::request::Request;
use super::{Amount, DAY, Decimal, HOUR, Hash, MONTH, refusal};
use crate::counter::Counter;
use crate::text::quoted;
use crate::{Code, Currency, Money, Refusal, UnixTime};

/// How long a record outlasts its session or mandate. It covers the monthly window.
pub(super) const RETENTION: u64 = 62 * DAY;
const MAX_MANDATES: usize = 1000;
/// Each inherits the lists of its parent, so a count would not bound their size.
const MAX_SUB_MANDATE_BYTES: usize = 1 << 20;
const MAX_SUBSCRIPTIONS: usize = 1000;
const MAX_PAYMENTS: usize = 20_000;

/// All that a wallet remembers of OAP, apart from its keys.
#[derive(Default)]
pub struct Book {
    /// By id, as are the payments and subscriptions.
    pub(super) mandates: BTreeMap<String, Registered>,
    pub(super) payments: BTreeMap<String, Payment>,
    pub(super) subscriptions: BTreeMap<String, Subscription>,
    /// Mandates whose records an erasure or a restore took, with their ends.
    closed: BTreeMap<Hash, UnixTime>,
    tip: Option<Hash>,

    /// By mandate, over a day and a month.
    spent: BTreeMap<String, [Counter; 2]>,
    /// The sessions of this operator and those that signatories signed for, by their requests' keys.
    by_key: BTreeMap<Hash, String>,
    /// The sessions that this agent executed, by the key of EC-004.
    by_intention: BTreeSet<(String, String)>,
    /// Records expire at midnight, so that all but one sweep a day cost nothing.
    swept_on_day: u64,
}

impl Book {
    /// The hash of the latest receipt.
    pub fn tip(&self) -> Option<Hash> {
        self.tip
    }

    /// Returns what the wallet's own counters must follow.
    pub fn apply(&mut self, change: Change, now: UnixTime) -> Shift {
        let Change { mandate, payment, subscription, tip, receipt: _ } = change;
        self.mandates.extend(mandate.map(|it| (it.mandate.id.clone(), it)));
        self.subscriptions.extend(subscription.map(|it| (it.agreement.id.clone(), it)));
        self.tip = tip.or(self.tip);
        payment.map(|payment| self.put(payment, now)).unwrap_or_default()
    }

    /// Forgets what can have no effect at `now` or later.
    pub fn sweep(&mut self, now: UnixTime) {
        if now.0 / DAY <= self.swept_on_day {
            return;
        }
        self.swept_on_day = now.0 / DAY;
        let is_kept = |end: UnixTime| end.plus(RETENTION).0 / DAY >= now.0 / DAY;
        self.mandates.retain(|_, it| is_kept(it.mandate.not_after));
        self.closed.retain(|_, end| is_kept(*end));
        let Self { mandates, payments, .. } = self;
        // Signatories sign no date, so only its record keeps their request from being paid twice.
        payments.retain(|_, it| {
            mandates.contains_key(&it.request.mandate_id) && (it.cosigned || is_kept(it.expires_at))
        });
        self.subscriptions.retain(|_, it| mandates.contains_key(&it.agreement.mandate_id));
        self.spent.retain(|id, _| mandates.contains_key(id));
        self.by_key.retain(|_, session| payments.contains_key(session));
        self.by_intention.retain(|(_, session)| payments.contains_key(session));
    }

    /// Ends every mandate for good, and keeps only their hashes and the tip of the chain.
    pub fn close(&mut self) {
        let Self { mandates, mut closed, tip, .. } = std::mem::take(self);
        // A sub-mandate cannot come back without its parent.
        let roots = mandates.into_values().map(|it| it.mandate).filter(|it| it.parent.is_none());
        closed.extend(roots.map(|it| (it.hash, it.not_after)));
        *self = Self { closed, tip, ..Self::default() };
    }

    pub(super) fn is_closed(&self, mandate: &Mandate) -> bool {
        self.closed.contains_key(&mandate.hash)
    }

    pub(super) fn mandate(&self, id: &str) -> Result<&Registered, Refusal> {
        self.mandates.get(id).ok_or_else(|| missing("mandate_id", "registered mandate", id))
    }

    /// The mandate that the principal signed, which may be the one with this id.
    pub(super) fn root(&self, id: &str) -> Result<&Registered, Refusal> {
        self.mandate(self.mandate(id)?.mandate.parent.as_deref().unwrap_or(id))
    }

    /// The mandate, if neither it nor its parent is revoked or frozen.
    pub(super) fn standing_mandate(&self, id: &str) -> Result<&Registered, Refusal> {
        self.lineage(id).try_for_each(Registered::expect_standing)?;
        self.mandate(id)
    }

    /// The mandate, and then its parent if it has one.
    pub(super) fn lineage(&self, id: &str) -> impl Iterator<Item = &Registered> {
        let own = self.mandates.get(id);
        own.into_iter().chain(own.and_then(|it| self.mandates.get(it.mandate.parent.as_ref()?)))
    }

    pub(super) fn payment(&self, session_id: &str) -> Result<&Payment, Refusal> {
        self.payments.get(session_id).ok_or_else(|| missing("session_id", "session", session_id))
    }

    pub(super) fn payment_with_key(&self, request: &Request) -> Option<&Payment> {
        self.payments.get(self.by_key.get(&request.key)?)
    }

    pub(super) fn payments_with_intention(&self, key: String) -> impl Iterator<Item = &Payment> {
        let from = self.by_intention.range((key.clone(), String::new())..);
        from.take_while(move |(other, _)| *other == key).filter_map(|(_, id)| self.payments.get(id))
    }

    pub(super) fn subscription(&self, id: &str) -> Result<&Subscription, Refusal> {
        self.subscriptions.get(id).ok_or_else(|| missing("subscription_id", "subscription", id))
    }

    /// Checks the daily and monthly limits of a mandate and its parent.
    pub(super) fn expect_room(
        &self,
        id: &str,
        amount: &Amount,
        now: UnixTime,
    ) -> Result<(), Refusal> {
        for Registered { mandate, .. } in self.lineage(id) {
            let limits = [
                ("mandate_limit_exceeded_daily", "max_daily_spend", &mandate.constraints.daily),
                (
                    "mandate_limit_exceeded_monthly",
                    "max_monthly_spend",
                    &mandate.constraints.monthly,
                ),
            ];
            let total =
                |it: &Counter| it.slots().first().map_or(0, |slot| it.total(slot.currency, now));
            let spent = self.spent.get(&mandate.id).map_or([0; 2], |it| it.each_ref().map(total));
            for ((rule, name, limit), spent) in limits.into_iter().zip(spent.map(Decimal)) {
                let total = amount.with_value(spent.plus(amount.value));
                if total.compare(limit, name)?.is_gt() {
                    let more = amount.value;
                    let why = format!(
                        "{name} is {limit}; {spent} is spent, and {more} more would make {total}"
                    );
                    return Err(refusal(Code::LimitExceeded, rule, why));
                }
            }
        }
        Ok(())
    }

    /// Sub-mandates need no approval, so they never take the room of the owner's mandates.
    pub(super) fn expect_space_for_mandate(&self, new: &Mandate) -> Result<(), Refusal> {
        let all = self.mandates.values().map(|it| &it.mandate);
        let (roots, children): (Vec<_>, Vec<_>) = all.partition(|it| it.parent.is_none());
        if new.parent.is_none() {
            return within_quota("oap_mandates", roots.len() + self.closed.len(), MAX_MANDATES);
        }
        let bytes = children.iter().map(|child| stored::encode(child).len()).sum();
        within_quota("oap_sub_mandate_bytes", bytes, MAX_SUB_MANDATE_BYTES)
    }

    pub(super) fn expect_space_for_payment(&self) -> Result<(), Refusal> {
        within_quota("oap_payments", self.payments.len(), MAX_PAYMENTS)
    }

    pub(super) fn expect_space_for_subscription(&self) -> Result<(), Refusal> {
        within_quota("oap_subscriptions", self.subscriptions.len(), MAX_SUBSCRIPTIONS)
    }

    fn put(&mut self, payment: Payment, now: UnixTime) -> Shift {
        let (id, request) = (&payment.session_id, &payment.request);
        let before = self.payments.get(id).and_then(|it| it.reserved.clone());
        let shift = match before == payment.reserved {
            true => Shift::default(),
            false => Shift { released: before, reserved: payment.reserved.clone() },
        };
        let lineage = self.lineage(&request.mandate_id).map(|it| it.mandate.id.clone());
        for mandate in lineage.collect::<Vec<_>>() {
            let unused =
                || [(DAY, 60), (MONTH, HOUR)].map(|(it, step)| Counter::rolling_in_steps(it, step));
            for counter in self.spent.entry(mandate).or_insert_with(unused) {
                shift.apply_to(counter, exactly, now);
            }
        }

        if payment.opened_here || payment.cosigned {
            self.by_key.insert(request.key, id.clone());
        }
        if let Some(intention) = request.intention().filter(|_| payment.signed.is_some()) {
            self.by_intention.insert((intention, id.clone()));
        }
        self.payments.insert(id.clone(), payment);
        shift
    }
}

/// A mandate spends in one currency, so its counters hold units of 10^-8 under ISO's "no currency".
fn exactly(amount: &Amount) -> Option<Money> {
    let minor = amount.value.0.try_into().unwrap_or(u64::MAX);
    Some(Money { currency: Currency::from_upper("XXX")?, minor })
}

fn missing(rule: &'static str, what: &str, id: &str) -> Refusal {
    refusal(Code::NotFound, rule, format!("the wallet has no {what} {}", quoted(id)))
}

fn within_quota(rule: &'static str, held: usize, max: usize) -> Result<(), Refusal> {
    if held >= max {
        let days = RETENTION / DAY;
        let why =
            format!("the wallet has its limit of {max}; each is kept {days} days past its end");
        return Err(refusal(Code::QuotaExceeded, rule, why));
    }
    Ok(())
}
