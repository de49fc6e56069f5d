//! PWMA mandates and capabilities.

use kcs_formats::jose::{Issuer, Unsigned};
use kcs_formats::pwma::{self, Grant, Intent, Issuance, Mandate, Permit};
use kcs_formats::{Digest, Refusal};
use kcs_policies::{Facts, Operation as Action, Role, Spent};
use kcs_proto::ledger::{CapabilityMinted, MandateIssued, change};
use kcs_proto::v1::{IssueMandateRequest, MintCapabilityRequest, Token};
use serde_json::json;

use super::within_quota;
use crate::keys::random_uuid;
use crate::road::{Authorized, Context, Effect, Operation};
use crate::state::{MandateState, Wallet, stored_amount};
use crate::step_up::{Demands, Prompt};

pub(crate) struct IssueMandate {
    intent: Intent,
    parent: Option<Mandate>,
}

pub(crate) struct MandatePlan {
    grant: Grant,
    merchants: Vec<String>,
    lifetime: u64,
    key_imported: bool,
}

impl Operation for IssueMandate {
    type Request = IssueMandateRequest;
    type Plan = MandatePlan;

    const ROLE: Role = Role::Mandates;
    const ACTION: Action = Action::IssueMandate;
    const USES_KEYS: bool = true;

    fn parse(request: IssueMandateRequest, context: &Context<'_>) -> Result<Self, Refusal> {
        let intent = Intent::parse(&request.intent, context.now)?;
        let parent = Some(request.parent).filter(|token| !token.is_empty());
        let parent = parent.map(|token| Mandate::read(&token, context.now)).transpose()?;
        Ok(Self { intent, parent })
    }

    fn check(&self, wallet: &Wallet, context: &Context<'_>) -> Result<MandatePlan, Refusal> {
        if let Some(parent) = &self.parent {
            live_lineage(wallet, parent.token_hash())?;
        }
        let grant = self.intent.grant(self.parent.as_ref(), context.now)?;
        let key = wallet.agent_key_by_thumbprint(grant.holder())?.active()?;
        within_quota(
            "live_mandates",
            wallet.spending.live_mandates(),
            context.tenant.quotas.mandates_per_wallet,
        )?;
        Ok(MandatePlan {
            merchants: grant.merchants(),
            lifetime: grant.expires_at().0.saturating_sub(context.now.0),
            key_imported: key.imported,
            grant,
        })
    }

    /// All authority flows from a root mandate, so no policy can waive its approval.
    fn always_steps_up(&self) -> bool {
        self.parent.is_none()
    }

    fn facts<'a>(&'a self, plan: &'a MandatePlan) -> Facts<'a> {
        Facts {
            amount: plan.grant.max_per_purchase(),
            total: plan.grant.limits().max_total,
            max_uses: plan.grant.limits().max_uses,
            lifetime_seconds: Some(plan.lifetime),
            merchants: &plan.merchants,
            agent: Some(plan.grant.agent_id()),
            delegation_depth: Some(plan.grant.depth()),
            key_imported: Some(plan.key_imported),
            ..Facts::default()
        }
    }

    fn prompt(&self, MandatePlan { grant, .. }: &MandatePlan) -> Prompt {
        let details = json!({
            "pwmaIntentHash": grant.intent_hash().to_string(),
            "agentKey": grant.holder().to_base64url(),
            "mandateExpiresAt": grant.expires_at().to_string(),
        });
        Prompt {
            agent: Some(grant.agent_id().to_owned()),
            envelope: grant.envelope_json().cloned(),
            demands: Demands {
                beyond_spending: grant.scopes() != ["commerce.purchase"],
                ..Demands::default()
            },
            ..Prompt::new("kcs.mandate.issue", grant.wording(), details)
        }
    }

    fn perform(
        self,
        MandatePlan { grant, .. }: MandatePlan,
        wallet: &Wallet,
        context: &Context<'_>,
        authorized: &mut Authorized,
    ) -> Result<Effect<Token>, Refusal> {
        let Issued { id, issuer_kid, token } =
            issue(|issuance| grant.unsigned(issuance), wallet, context, authorized)?;
        let issued = MandateIssued {
            token_hash: Digest::of(&token).0.to_vec(),
            parent: self.parent.map(|parent| parent.token_hash().0.to_vec()).unwrap_or_default(),
            holder: grant.holder().0.to_vec(),
            expires_at: grant.expires_at().0,
            max_uses: grant.limits().max_uses,
            max_total: grant.limits().max_total.map(stored_amount),
            intent_hash: grant.intent_hash().0.to_vec(),
            id,
            issuer_kid,
        };
        let reply = Token { token, expires_at: issued.expires_at };
        Ok(Effect { reply, change: Some(change::Kind::MandateIssued(issued)) })
    }
}

pub(crate) struct MintCapability {
    mandate: Mandate,
    action: pwma::Action,
    merchant: Option<String>,
    audience: String,
}

pub(crate) struct CapabilityPlan {
    permit: Permit,
    spent: Spent,
    key_imported: bool,
}

impl Operation for MintCapability {
    type Request = MintCapabilityRequest;
    type Plan = CapabilityPlan;

    const ROLE: Role = Role::Payments;
    const ACTION: Action = Action::MintCapability;
    const USES_KEYS: bool = true;

    fn parse(request: MintCapabilityRequest, context: &Context<'_>) -> Result<Self, Refusal> {
        let action = pwma::Action::parse(&request.action)?;
        Ok(Self {
            mandate: Mandate::read(&request.mandate, context.now)?,
            merchant: action.merchant_id().map(str::to_owned),
            action,
            audience: request.audience,
        })
    }

    fn check(&self, wallet: &Wallet, context: &Context<'_>) -> Result<CapabilityPlan, Refusal> {
        let Context { regime, now, .. } = *context;
        let lineage = live_lineage(wallet, self.mandate.token_hash())?;
        // A child is no wider than its parent, so only the running totals need the ancestors.
        let merchant = self.merchant.as_deref().and_then(|id| regime.policy.merchant(id));
        let lifetime = regime.policy.settings().capability_seconds;
        let permit = self.mandate.permit(&self.action, &self.audience, merchant, lifetime, now)?;
        lineage.iter().try_for_each(|mandate| mandate.has_room_for(permit.amount(), now))?;
        Ok(CapabilityPlan {
            spent: wallet.spending.recent(permit.amount().currency, now)?,
            key_imported: wallet.agent_key_by_thumbprint(self.mandate.holder())?.imported,
            permit,
        })
    }

    fn facts<'a>(&'a self, plan: &'a CapabilityPlan) -> Facts<'a> {
        Facts {
            amount: Some(plan.permit.amount()),
            merchants: self.merchant.as_slice(),
            agent: Some(self.mandate.agent_id()),
            delegation_depth: Some(self.mandate.depth()),
            key_imported: Some(plan.key_imported),
            spent: Some(plan.spent),
            ..Facts::default()
        }
    }

    fn prompt(&self, plan: &CapabilityPlan) -> Prompt {
        let details =
            json!({"actionHash": self.action.hash().to_string(), "mandate": self.mandate.id()});
        Prompt {
            agent: Some(self.mandate.agent_id().to_owned()),
            ..Prompt::new("kcs.capability.mint", plan.permit.wording(), details)
        }
    }

    fn perform(
        self,
        CapabilityPlan { permit, .. }: CapabilityPlan,
        wallet: &Wallet,
        context: &Context<'_>,
        authorized: &mut Authorized,
    ) -> Result<Effect<Token>, Refusal> {
        let Issued { id, issuer_kid, token } =
            issue(|issuance| permit.unsigned(issuance), wallet, context, authorized)?;
        let minted = CapabilityMinted {
            mandate: self.mandate.token_hash().0.to_vec(),
            amount: Some(stored_amount(permit.amount())),
            action_hash: self.action.hash().0.to_vec(),
            audience: self.audience,
            expires_at: permit.expires_at().0,
            id,
            issuer_kid,
        };
        let reply = Token { token, expires_at: permit.expires_at().0 };
        Ok(Effect { reply, change: Some(change::Kind::CapabilityMinted(minted)) })
    }
}

/// Proves that the wallet issued `mandate`, and that no key from it up to its root was stopped.
pub(super) fn live_lineage(
    wallet: &Wallet,
    mandate: Digest,
) -> Result<Vec<&MandateState>, Refusal> {
    let lineage = wallet.spending.lineage(mandate)?;
    for state in &lineage {
        wallet.agent_key_by_thumbprint(state.holder)?.active()?;
    }
    Ok(lineage)
}

struct Issued {
    id: Vec<u8>,
    issuer_kid: String,
    token: String,
}

/// Signs the token that `build` makes with the tenant's current key.
fn issue(
    build: impl FnOnce(&Issuance<'_>) -> Result<Unsigned<Issuer>, Refusal>,
    wallet: &Wallet,
    context: &Context<'_>,
    authorized: &Authorized,
) -> Result<Issued, Refusal> {
    let (id, issuer) = (random_uuid()?, context.tenant_regime.issuer(context.now)?);
    let token = build(&Issuance {
        issuer: &context.tenant.issuer,
        kid: &issuer.kid,
        id,
        now: context.now,
        owner_for: &|audience| context.tenant_regime.pairwise.owner_id(wallet.id, audience),
    })?;
    let token = issuer.key.sign(token, authorized)?;
    Ok(Issued { id: id.as_bytes().to_vec(), issuer_kid: issuer.kid.clone(), token })
}
