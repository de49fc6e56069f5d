//! What the policy says about a merchant.

/// The facts that an envelope can constrain but a checkout does not state.
///
/// They come from the policy's merchant table, never from the caller.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MerchantFacts {
    /// The merchant's category, in the deployment's own vocabulary.
    pub category: Option<String>,
    /// The merchant category code.
    pub mcc: Option<String>,
}
