//! What the policy says about a merchant.

use crate::Refusal;
use crate::json::{Field, Value};

/// The facts that an envelope can constrain but a checkout does not state.
///
/// They come from the policy's merchant table, never from the caller.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MerchantFacts {
    /// The merchant's category, in the deployment's own vocabulary.
    pub category: Option<String>,
    /// The merchant category code.
    pub mcc: Option<String>,
    /// Where it is. Only OAP mandates look at this.
    pub jurisdiction: Option<String>,
}

impl MerchantFacts {
    pub(super) fn read(field: Field<'_>) -> Result<Self, Refusal> {
        let facts = field.object()?;
        let fact = |name| facts.read_optional(name, |text| text.str().map(str::to_owned));
        Ok(Self { category: fact("category")?, mcc: fact("mcc")?, jurisdiction: None })
    }

    pub(super) fn to_json(&self) -> Value {
        let facts = [("category", &self.category), ("mcc", &self.mcc)];
        facts.into_iter().filter_map(|(name, fact)| Some((name, fact.as_deref()?))).collect()
    }
}
