//! Turns a request's facts into the Cedar context that the schema promises for its action.

use cedar_policy::{Context, RestrictedExpression as Expression};
use kcs_formats::Money;
use kcs_formats::pwma::CHECKOUT_TYPE;

use crate::settings::Merchants;
use crate::{Facts, Operation, Request, Spent};

/// The error says which fact is at fault, and never what its value is.
pub(super) fn build(request: &Request<'_>, merchants: &Merchants) -> Result<Context, String> {
    let facts = &request.facts;
    let mut context = Record::default();
    context.required("tenant", Some(request.tenant))?;
    match request.operation {
        Operation::IssueMandate => {
            add_pwma(&mut context, facts)?;
            add_mandate(&mut context, facts)?;
        }
        Operation::MintCapability => {
            add_pwma(&mut context, facts)?;
            context.required("action_type", facts.action_type.or(Some(CHECKOUT_TYPE)))?;
            add_purchase(&mut context, facts, merchants)?;
        }
        Operation::SignViPayment => {
            add_vi(&mut context, facts, merchants)?;
            add_purchase(&mut context, facts, merchants)?;
        }
        Operation::SignOapPayment => {
            add_pwma(&mut context, &Facts { protocol: Some("oap"), ..facts.clone() })?;
            context
                .optional("payee", facts.payee.map(|id| merchant(id, merchants)).transpose()?)?;
            add_purchase(&mut context, facts, merchants)?;
        }
        Operation::PutRecord | Operation::GetRecord | Operation::DeleteRecord => {
            context.required("record", facts.record)?;
        }
        Operation::RegisterAgent | Operation::SignDpopProof => add_agent(&mut context, facts)?,
        Operation::SignKeyProof => {
            context.required("credential_issuer", facts.credential_issuer)?
        }
        Operation::SignPresentation => {
            context.required("verifier", facts.verifier)?;
            context.required("credential_type", facts.credential_type)?;
            context.required("claims", Some(facts.claims))?;
        }
        _ => {}
    }
    Context::from_pairs(context.0).map_err(|_| "the facts do not form a context".to_owned())
}

fn add_pwma(context: &mut Record, facts: &Facts<'_>) -> Result<(), String> {
    add_agent(context, facts)?;
    context.required("delegation_depth", facts.delegation_depth.map(u64::from))
}

fn add_agent(context: &mut Record, facts: &Facts<'_>) -> Result<(), String> {
    context.required("protocol", facts.protocol.or(Some("pwma")))?;
    context.required("agent", facts.agent)?;
    context.required("key_imported", facts.key_imported)
}

fn add_vi(context: &mut Record, facts: &Facts<'_>, table: &Merchants) -> Result<(), String> {
    context.required("protocol", Some("vi"))?;
    context.optional("agent", facts.agent)?;
    context.optional("payee", facts.payee.map(|id| merchant(id, table)).transpose()?)?;
    context.required("key_imported", facts.key_imported)
}

fn add_mandate(context: &mut Record, facts: &Facts<'_>) -> Result<(), String> {
    context.required("lifetime_seconds", facts.lifetime_seconds)?;
    context.required("merchants", Some(facts.merchants))?;
    context.required("scopes", Some(facts.scopes))?;
    context.optional("amount", facts.amount)?;
    context.optional("total", facts.total)?;
    context.optional("max_uses", facts.max_uses)
}

fn add_purchase(context: &mut Record, facts: &Facts<'_>, table: &Merchants) -> Result<(), String> {
    context.required("amount", facts.amount)?;
    context.required("spent", facts.spent)?;
    match facts.merchants {
        [] => Ok(()),
        [id] => context.required("merchant", Some(merchant(id, table)?)),
        _ => Err("the purchase has more than one merchant".to_owned()),
    }
}

fn merchant(id: &str, table: &Merchants) -> Result<Record, String> {
    let mut merchant = Record::default();
    merchant.required("id", Some(id))?;
    if let Some(listed) = table.get(id) {
        merchant.optional("category", listed.category.as_deref())?;
        merchant.optional("mcc", listed.mcc.as_deref())?;
    }
    Ok(merchant)
}

#[derive(Default)]
struct Record(Vec<(String, Expression)>);

impl Record {
    fn required(&mut self, name: &str, fact: Option<impl Fact>) -> Result<(), String> {
        let fact = fact.ok_or_else(|| format!("{name} is missing"))?;
        let value = fact.into_cedar().ok_or_else(|| format!("{name} is over 2^63 - 1"))?;
        self.0.push((name.to_owned(), value));
        Ok(())
    }

    fn optional(&mut self, name: &str, fact: Option<impl Fact>) -> Result<(), String> {
        fact.map_or(Ok(()), |fact| self.required(name, Some(fact)))
    }
}

trait Fact {
    /// `None` if a number does not fit Cedar's `Long`.
    fn into_cedar(self) -> Option<Expression>;
}

impl Fact for Record {
    fn into_cedar(self) -> Option<Expression> {
        Expression::new_record(self.0).ok()
    }
}

impl Fact for Money {
    fn into_cedar(self) -> Option<Expression> {
        Record(vec![
            ("currency".to_owned(), Expression::new_string(self.currency.to_string())),
            ("minor".to_owned(), long(self.minor)?),
        ])
        .into_cedar()
    }
}

impl Fact for Spent {
    fn into_cedar(self) -> Option<Expression> {
        Record(vec![
            ("day".to_owned(), long(self.day)?),
            ("week".to_owned(), long(self.week)?),
            ("month".to_owned(), long(self.month)?),
        ])
        .into_cedar()
    }
}

impl Fact for &[String] {
    fn into_cedar(self) -> Option<Expression> {
        Some(Expression::new_set(self.iter().cloned().map(Expression::new_string)))
    }
}

impl Fact for &str {
    fn into_cedar(self) -> Option<Expression> {
        Some(Expression::new_string(self.to_owned()))
    }
}

impl Fact for u64 {
    fn into_cedar(self) -> Option<Expression> {
        long(self)
    }
}

impl Fact for bool {
    fn into_cedar(self) -> Option<Expression> {
        Some(Expression::new_bool(self))
    }
}

fn long(number: impl TryInto<i64>) -> Option<Expression> {
    number.try_into().ok().map(Expression::new_long)
}
