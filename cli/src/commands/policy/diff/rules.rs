//! The Cedar rules as terms.

use cedar_policy::{Effect, Policy, PolicySet};
use kcs_formats::happ::Level;
use kcs_policies::Files;
use serde_json::Value;

use super::terms::{Kind, Terms};
use crate::failure::Failure;

/// As much as the bundle's own parser had, which has accepted these files.
const PARSER_STACK_BYTES: usize = 16 << 20;

pub(super) fn describe(files: &Files, terms: &mut Terms) -> Result<(), Failure> {
    let mut terms = terms.section("Rules");
    stacker::grow(PARSER_STACK_BYTES, || {
        for (_, text) in files.iter().filter(|(path, _)| path.ends_with(".cedar")) {
            for rule in text.parse::<PolicySet>().map_err(Failure::fault)?.policies() {
                let name = format!("rule {:?}", rule.annotation("id").unwrap_or_default());
                let kind = match rule.effect() {
                    Effect::Permit => Kind::Grant,
                    Effect::Forbid => Kind::Restriction,
                };
                terms.add(&name, restate(rule)?, kind);
                // Without this step-up, a plain permit may be the one to decide.
                if let Some(level) = rule.annotation("step_up").and_then(Level::from_name) {
                    let kind = Kind::Demand(level.number().into());
                    terms.add(format!("{name}'s step-up"), level, kind);
                }
                let approvers = rule.annotation("approvers").and_then(|count| count.parse().ok());
                if let Some(count @ 2..) = approvers {
                    terms.add(format!("{name}'s number of approvers"), count, Kind::Demand(count));
                }
            }
        }
        Ok(())
    })
}

/// The rule as Cedar reads it, on one line: no comment or layout can hide or feign a condition.
fn restate(rule: &Policy) -> Result<String, Failure> {
    let mut tree = rule.to_json().map_err(Failure::fault)?;
    if let Some(members) = tree.as_object_mut() {
        members.remove("annotations");
    }
    if let Some(Value::Array(actions)) = tree.pointer_mut("/action/entities") {
        actions.sort_by_cached_key(Value::to_string);
    }
    let text = Policy::from_json(None, tree).map_err(Failure::fault)?.to_string();
    Ok(text.lines().map(str::trim).collect::<Vec<_>>().join(" "))
}
