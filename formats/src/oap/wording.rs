//! The text that an owner reads. Amounts and times come first and whole; names share what is left.

use super::agreement::Agreement;
use super::mandate::{CoolingOff, Mandate};
use super::request::Request;
use super::{Did, HOUR};
use crate::happ::Wording;
use crate::text::shortened;

pub(super) fn plain(title: &str, label: &str, id: &str) -> Wording {
    Wording {
        title: title.to_owned(),
        summary: format!("{label}: {}.", name(id)),
        risk_notice: None,
    }
}

pub(super) fn mandate(mandate: &Mandate, title: &str) -> Wording {
    let limits = &mandate.constraints;
    let asked = limits.confirm_from.as_ref().map_or("never".into(), |it| format!("from {it}"));
    let summary = format!(
        "Each payment: at most {}. In 24 hours: at most {}. In 31 days: at most {}. You confirm a \
         payment: {asked}. Valid: {} to {}. Agent: {}.",
        limits.single,
        limits.daily,
        limits.monthly,
        mandate.not_before,
        mandate.not_after,
        name(mandate.agent.as_str()),
    );
    let payees = limits.payees.as_deref().map(texts);
    let reach = [("Payees", payees), ("Instruments", limits.instruments.clone())];

    let mut notice = format!(
        "The agent can spend within these limits without asking you. Principal: {}. Wallet \
         operator: {}.",
        name(mandate.principal.as_str()),
        name(mandate.wallet.as_str()),
    );
    notice.push_str(match mandate.cooling_off {
        Some(CoolingOff::Financial) => " Confirmed payments wait 1 or 24 hours.",
        Some(CoolingOff::Legal) => " Confirmed payments wait 72 hours.",
        None => "",
    });
    if let Some(group) = &mandate.multi_sig {
        let (needed, all, from) = (group.threshold, group.signatories.len(), &group.applies_from);
        notice.push_str(&format!(" From {from}, {needed} of {all} must sign."));
    }
    let unless_empty = |list: Vec<String>| Some(list).filter(|list| !list.is_empty());
    let details = [
        ("Reports go to", mandate.webhook.clone().map(|url| vec![url])),
        ("Revoked at", mandate.revocation_endpoint.clone().map(|url| vec![url])),
        ("Kinds", limits.presets.clone()),
        ("Places", limits.jurisdictions.clone()),
        (
            "Never",
            unless_empty(
                [texts(&limits.blocked_payees), limits.blocked_categories.clone()].concat(),
            ),
        ),
    ];
    let reach = reach.map(|(label, list)| (label, list.or(Some(vec!["any".to_owned()]))));
    Wording {
        title: title.to_owned(),
        summary: with_lists(summary, &reach),
        risk_notice: Some(with_lists(notice, &details)),
    }
}

/// `wait` is the cooling-off that follows the approval, in seconds.
pub(super) fn payment(request: &Request, wait: Option<u64>) -> Wording {
    let amount = match &request.auction {
        Some(auction) => format!("up to {}, until {}", request.price, auction.expires_at),
        None => format!("{}, once", request.price),
    };
    let summary = format!(
        "Amount: {amount}. Payee: {}. Instrument: {}. Agent: {}. Offer: {}.",
        name(request.payee.as_str()),
        name(&request.instrument),
        name(request.agent.as_str()),
        request.offer_ref.as_deref().map_or("not stated".to_owned(), name),
    );
    let notice = match wait {
        Some(seconds) => {
            format!("You can withdraw for {} h. After that it is final.", seconds / HOUR)
        }
        None => "A payment may be hard to reverse.".to_owned(),
    };
    let title = format!("Approve a payment of {}", request.price);
    Wording { title, summary, risk_notice: Some(notice) }
}

pub(super) fn subscription(agreement: &Agreement) -> Wording {
    let rises = match &agreement.consent_threshold {
        Some(threshold) => {
            format!("The price can rise by less than {threshold} without asking you.")
        }
        None => "Any rise in price needs your approval.".to_owned(),
    };
    let summary = format!(
        "Amount: {}, {}, from {}. Provider: {}. Agent: {}.",
        agreement.price,
        agreement.interval,
        agreement.billable_from,
        name(agreement.provider.as_str()),
        name(agreement.agent.as_str()),
    );
    Wording { title: "Start a subscription".to_owned(), summary, risk_notice: Some(rises) }
}

pub(super) fn name(identifier: &str) -> String {
    shortened(identifier, 80)
}

fn texts(dids: &[Did]) -> Vec<String> {
    dids.iter().map(Did::to_string).collect()
}

/// Each list gets an equal share of the room that those before it left, and counts what it hides.
fn with_lists(mut text: String, lists: &[(&str, Option<Vec<String>>)]) -> String {
    let lists: Vec<_> =
        lists.iter().filter_map(|(label, list)| Some((label, list.as_ref()?))).collect();
    for ((label, entries), waiting) in lists.iter().zip((1..=lists.len()).rev()) {
        let room = Wording::MAX_TEXT_CHARS.saturating_sub(text.chars().count()) / waiting;
        let sentence = |shown: usize| {
            let mut parts: Vec<_> = entries.iter().take(shown).map(|entry| name(entry)).collect();
            parts.extend(
                (shown < entries.len()).then(|| format!("{} not shown", entries.len() - shown)),
            );
            format!(
                " {label}: {}.",
                if parts.is_empty() { "none".to_owned() } else { parts.join(", ") }
            )
        };
        let fitting = (1..=entries.len()).rev().map(sentence).find(|it| it.chars().count() <= room);
        text.push_str(&fitting.unwrap_or_else(|| sentence(0)));
    }
    text
}
