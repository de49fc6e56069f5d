//! Subscriptions: the agreement, one payment in each period, and changes of price (§3.16).

use serde_json::{Value, json};

use super::Desk;
use crate::happ::Wording;
use crate::oap::agreement::{Agreement, Notice, PRESET};
use crate::oap::book::{PriceChange, Registered, Subscription};
use crate::oap::document::{Document, present};
use crate::oap::mandate::{Mandate, MultiSig};
use crate::oap::request::Request;
use crate::oap::{DAY, Decimal, Hash, MONTH, Party, Plan, refusal, violation, wording};
use crate::{Code, Refusal, UnixTime};

const NOTICE_SECONDS: u64 = 30 * DAY;
const CONSENT_SECONDS: u64 = 14 * DAY;

impl Desk<'_> {
    pub(super) fn subscribe(
        self,
        document: &Document,
        agreement: &Agreement,
    ) -> Result<Plan, Refusal> {
        let registered = self.book.standing_mandate(&agreement.mandate_id)?;
        let mandate = registered.mandate.clone();
        mandate.expect_valid(self.now)?;
        self.scene.expect_agent(&mandate.agent)?;
        if (&agreement.principal, &agreement.agent) != (&mandate.principal, &mandate.agent) {
            return Err(violation(
                "agent_did",
                "the principal and the agent must be the mandate's",
            ));
        }
        mandate.constraints.allow(&agreement.asks())?;
        if registered.operated_here {
            self.allow_payee(&mandate, &agreement.provider)?;
        }
        if let Some(threshold) = &agreement.consent_threshold {
            threshold.compare(&agreement.price, "billing_amount")?;
        }
        let provider = &agreement.provider;
        let providers = match document.is_signed() {
            true => Some(document.verify(provider, self.scene.key_of(provider)?)?),
            false => None,
        };

        let earlier = self.book.subscriptions.get(&agreement.id);
        match earlier {
            Some(it) if it.agreement.hash == agreement.hash => it.expect_running(self.now)?,
            Some(_) => {
                let why =
                    format!("the wallet has a different agreement with the id {}", agreement.id);
                return Err(refusal(Code::AlreadyExists, "subscription_id", why));
            }
            None => {
                self.book.expect_space_for_subscription()?;
                self.expect_room_to_commit(&mandate, agreement)?;
            }
        }
        let (is_new, ceiling) = (earlier.is_none(), agreement.ceiling(&agreement.price));
        let needs_approval = is_new && mandate.constraints.needs_confirmation(&ceiling)?;
        let also =
            Vec::from_iter(is_new.then(|| self.purchase(&mandate, &agreement.price, provider)));
        let (earlier, body) = (earlier.map(|it| it.receipt.clone()), document.body.clone());
        let (wording, agreement) = (wording::subscription(agreement), agreement.clone());
        let plan = Plan::new(wording, move |pen| {
            let agent = (Party::Agent, &mandate.agent);
            let signed = pen.cosign(agent, body, providers)?;
            match earlier {
                Some(receipt) => pen.repeat(receipt.as_deref()),
                None => {
                    let members = json!({"type": PRESET, "output_hash": Hash::of(&signed)?});
                    pen.change.subscription = Some(Subscription {
                        receipt: pen.chain(agent, &mandate, members)?,
                        price: agreement.price.clone(),
                        approved_price: agreement.price.clone(),
                        agreement,
                        change: None,
                        billed: None,
                        cancelled_at: None,
                    });
                }
            }
            Ok(signed)
        });
        Ok(Plan { also, needs_approval, ..plan })
    }

    /// A challenge leaves no state, so the notice is recorded first and the 14 days run from here.
    pub(super) fn notify(self, notice: &Notice) -> Result<Plan, Refusal> {
        let known = self.book.subscription(&notice.subscription_id)?;
        let provider = &known.agreement.provider;
        notice.document.verify(provider, self.scene.key_of(provider)?)?;
        known.expect_running(self.now)?;
        let wording = wording::plain("Note a new price", "Subscription", &known.agreement.id);
        let hash = Hash::of(&notice.document.body)?;
        if known.change.as_ref().is_some_and(|change| change.notice == hash) {
            return Ok(self.update(wording, known, None));
        }

        let price = known.price_at(self.now).clone();
        if notice.current != price {
            let why = format!("the price is {price}, and the notice says {}", notice.current);
            return Err(violation("current_amount", why));
        }
        let is_rise = notice.new.compare(&price, "billing_amount")?.is_gt();
        if is_rise && notice.effective_from < self.now.plus(NOTICE_SECONDS) {
            let why =
                format!("a rise needs 30 days' notice; this starts at {}", notice.effective_from);
            return Err(violation("effective_from", why));
        }
        let approved_price = known.approved_at(self.now).clone();
        let is_agreed = known.agreement.consent_threshold.is_some()
            && notice.new.value < known.agreement.ceiling(&approved_price).value;
        let running = known.change.as_ref().and_then(|change| change.consent_by);
        let change = PriceChange {
            notice: hash,
            price: notice.new.clone(),
            effective_from: notice.effective_from,
            is_approved: false,
            consent_by: (is_rise && !is_agreed)
                .then(|| running.unwrap_or(self.now.plus(CONSENT_SECONDS))),
        };
        let changed = Subscription { price, approved_price, change: Some(change), ..known.clone() };
        Ok(self.update(wording, known, Some(changed)))
    }

    pub(super) fn consent(self, id: &str) -> Result<Plan, Refusal> {
        let known = self.book.subscription(id)?;
        known.expect_running(self.now)?;
        let awaiting = known.change.clone().filter(|change| change.consent_by.is_some());
        let change = awaiting.ok_or_else(|| {
            refusal(Code::NotFound, "price_change", "no new price awaits the owner's consent")
        })?;
        let summary = format!(
            "From {}, the {} price rises from {} to {}. Provider: {}.",
            change.effective_from,
            known.agreement.interval,
            known.price,
            change.price,
            wording::name(known.agreement.provider.as_str()),
        );
        let wording = Wording { title: "Accept a higher price".into(), summary, risk_notice: None };
        let details = json!({"noticeHash": change.notice});
        let changed = Subscription {
            change: Some(PriceChange { consent_by: None, is_approved: true, ..change }),
            ..known.clone()
        };
        Ok(Plan { needs_approval: true, details, ..self.update(wording, known, Some(changed)) })
    }

    pub(super) fn cancel(self, id: &str) -> Result<Plan, Refusal> {
        let known = self.book.subscription(id)?;
        let changed = Subscription { cancelled_at: Some(self.now), ..known.clone() };
        let wording = wording::plain("Cancel a subscription", "Subscription", id);
        Ok(self.update(wording, known, known.ended(self.now).is_none().then_some(changed)))
    }

    /// A request pays a subscription by having its id as `offer_ref`.
    pub(super) fn billing(self, request: &Request) -> Result<Option<(Subscription, u64)>, Refusal> {
        let subscriptions = &self.book.subscriptions;
        let Some(known) = request.offer_ref.as_ref().and_then(|id| subscriptions.get(id)) else {
            let is_provider = |it: &Subscription| it.agreement.provider.resembles(&request.payee);
            if request.preset.as_deref() == Some(PRESET) && subscriptions.values().any(is_provider)
            {
                return Err(violation("offer_ref", "it must be the id of the subscription to pay"));
            }
            return Ok(None);
        };
        known.expect_running(self.now)?;
        let (agreement, price) = (&known.agreement, known.price_at(self.now));
        if request.mandate_id != agreement.mandate_id
            || request.payee != agreement.provider
            || agreement.instrument.as_ref().is_some_and(|it| *it != request.instrument)
        {
            let why = "the mandate, the counterparty and the instrument must be the agreement's";
            return Err(violation("subscription", why));
        }
        if request.price != *price || request.auction.is_some() {
            let why = format!("the price is {price} and the amount {}", request.price);
            return Err(violation("billing_amount", why));
        }
        let period = agreement.period(self.now).ok_or_else(|| {
            violation(
                "billing_interval",
                format!("nothing is due before {}", agreement.billable_from),
            )
        })?;
        if let Some((billed, session)) = &known.billed
            && *billed >= period
            && !self.book.payments.get(session).is_some_and(|it| it.came_to_nothing(self.now))
        {
            let why = format!("{session} pays for this {} period", agreement.interval);
            return Err(refusal(Code::LimitExceeded, "billing_interval", why));
        }
        Ok(Some((known.clone(), period)))
    }

    /// The agent commits its principal to no more than it could pay by itself.
    fn expect_room_to_commit(self, mandate: &Mandate, new: &Agreement) -> Result<(), Refusal> {
        if let Some(MultiSig { applies_from, .. }) = &mandate.multi_sig
            && new.ceiling(&new.price).compare(applies_from, "threshold_applies_above")?.is_ge()
        {
            let why = format!(
                "the price and its consent threshold must add up to less than {applies_from}"
            );
            return Err(violation("multi_sig", why));
        }
        for Registered { mandate, .. } in self.book.lineage(&mandate.id) {
            // The provider may not have heard of a cancellation, so that makes no room at once.
            let counts = |it: &&Subscription| {
                it.ended(self.now).is_none_or(|end| self.now < end.plus(MONTH))
                    && self
                        .book
                        .lineage(&it.agreement.mandate_id)
                        .any(|own| own.mandate.id == mandate.id)
            };
            let others = self.book.subscriptions.values().filter(counts);
            let costs = others.map(|it| it.agreement.monthly_cost(it.approved_at(self.now)));
            let total =
                new.price.with_value(costs.fold(new.monthly_cost(&new.price), Decimal::plus));
            let limit = &mandate.constraints.monthly;
            if total.compare(limit, "max_monthly_spend")?.is_gt() {
                let why = format!(
                    "max_monthly_spend is {limit}, and with their consent thresholds the \
                     subscriptions could cost {total} in 31 days"
                );
                return Err(refusal(Code::LimitExceeded, "mandate_limit_exceeded_monthly", why));
            }
        }
        Ok(())
    }

    /// Answers with the subscription as it will be.
    fn update(self, wording: Wording, known: &Subscription, changed: Option<Subscription>) -> Plan {
        let view = view(changed.as_ref().unwrap_or(known), self.now);
        Plan::new(wording, move |pen| {
            pen.change.subscription = changed;
            Ok(view)
        })
    }
}

pub(super) fn view(subscription: &Subscription, now: UnixTime) -> Value {
    let (ended, price) = (subscription.ended(now), subscription.price_at(now));
    let coming = subscription.change.as_ref().filter(|it| ended.is_none() && it.price != *price);
    let consent_by = coming.and_then(|change| change.consent_by);
    present(json!({
        "subscription_id": subscription.agreement.id,
        "status": match (ended, consent_by) {
            (Some(_), _) => "cancelled",
            (None, Some(_)) => "pending_principal_confirmation",
            (None, None) => "active",
        },
        "billing_amount": price.to_json(),
        "new_amount": coming.map(|change| change.price.to_json()),
        "effective_from": coming.map(|change| change.effective_from.to_string()),
        "consent_by": consent_by.map(|time| time.to_string()),
        "cancelled_at": ended.map(|time| time.to_string()),
    }))
}
