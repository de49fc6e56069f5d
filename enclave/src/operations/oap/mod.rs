//! OAP payments. `kcs_formats::oap` has every rule; this puts its steps on the road.

mod keys;
mod requests;

pub(crate) use keys::{CreateOapKeys, get_oap_wallet};

use std::marker::PhantomData;
use std::slice;

use kcs_formats::json::Value;
use kcs_formats::oap::{Amount, Done, Party, Payee, Plan, Scene, Step, Subject};
use kcs_formats::{Digest, Money, Refusal};
use kcs_policies::{Facts, Operation as Action, Role, Spent};
use kcs_proto::ledger::{change, claim};
use kcs_proto::v1::OapResult;

use self::requests::StepRequest;
use crate::keys::{OapOperator, random_uuid};
use crate::road::{Authorized, Context, Effect, Operation};
use crate::state::Wallet;
use crate::step_up::Prompt;

/// A mandate's limits can be larger than any number in a rule, which then sees this.
const HUGE: u64 = 1 << 62;

pub(crate) struct OapStep<R> {
    step: Step,
    pairing: Option<Digest>,
    request: PhantomData<R>,
}

impl<R: StepRequest> Operation for OapStep<R> {
    type Request = R;
    /// With the wallet's spending so far, for a purchase.
    type Plan = (Plan, Option<Spent>);

    const ROLE: Role = R::ROLE;
    const ACTION: Action = R::ACTION;
    const USES_KEYS: bool = R::STOPS_AT_A_FREEZE;

    fn parse(request: R, context: &Context<'_>) -> Result<Self, Refusal> {
        let step = request.step()?;
        Ok(Self { pairing: step.pairing(&context.tenant.id), step, request: PhantomData })
    }

    fn claim(&self, _: Option<&Wallet>) -> Option<claim::Subject> {
        Some(claim::Subject::OapPairing(self.pairing?.0.into()))
    }

    fn check(&self, wallet: &Wallet, context: &Context<'_>) -> Result<Self::Plan, Refusal> {
        let payees = |did: &str| {
            let listed = context.regime.policy.merchant(did).cloned().unwrap_or_default();
            Payee { category: listed.category, jurisdiction: listed.jurisdiction }
        };
        let scene = Scene {
            operator: &operator_of(context)?.public,
            settings: &context.tenant.oap,
            payees: &payees,
            agent: wallet.oap.public_key(Party::Agent),
            principal: wallet.oap.public_key(Party::Principal),
            now: context.now,
        };
        let plan = self.step.check(wallet.oap.book(), &scene)?;
        self.step.mandate_start().map_or(Ok(()), |start| wallet.spending.check_not_void(start))?;
        let price = match &plan.subject {
            Subject::Purchase { amount, .. } => amount.to_money(),
            _ => None,
        };
        let spent = price.map(|price| wallet.spending.recent(price.currency, context.now));
        Ok((plan, spent.transpose()?))
    }

    /// A payment is one purchase, however many calls it takes.
    fn action(&self, (plan, _): &Self::Plan) -> Action {
        match plan.subject {
            Subject::Purchase { .. } => Action::SignOapPayment,
            Subject::Bookkeeping if R::ACTION == Action::SignOapPayment => Action::TrackOapPayment,
            _ => R::ACTION,
        }
    }

    fn steps_up_for(&self, (plan, _): &Self::Plan) -> bool {
        plan.needs_approval
    }

    fn facts<'a>(&'a self, (plan, spent): &'a Self::Plan) -> Facts<'a> {
        let bound =
            |limit: &Amount| limit.to_money().map(|it| Money { minor: it.minor.min(HUGE), ..it });
        let (agency, facts) = match &plan.subject {
            Subject::Bookkeeping => return Facts::default(),
            Subject::Mandate { agency, max_single, max_total, lifetime_seconds, payees } => {
                let (amount, total) = (bound(max_single), bound(max_total));
                let lifetime_seconds = Some(*lifetime_seconds);
                (
                    agency,
                    Facts {
                        amount,
                        total,
                        lifetime_seconds,
                        merchants: payees,
                        ..Facts::default()
                    },
                )
            }
            Subject::Purchase { agency, amount, payee } => {
                let (amount, merchants) = (amount.to_money(), slice::from_ref(payee));
                (
                    agency,
                    Facts {
                        amount,
                        merchants,
                        payee: Some(payee),
                        spent: *spent,
                        ..Facts::default()
                    },
                )
            }
        };
        Facts {
            protocol: Some("oap"),
            agent: Some(&agency.agent),
            key_imported: Some(agency.is_outside),
            delegation_depth: Some(agency.depth),
            ..facts
        }
    }

    fn prompt(&self, (plan, _): &Self::Plan) -> Prompt {
        Prompt::new(R::ACTION_TYPE, plan.wording.clone(), plan.details.clone())
    }

    fn perform(
        self,
        (plan, _): Self::Plan,
        wallet: &Wallet,
        context: &Context<'_>,
        authorized: &mut Authorized,
    ) -> Result<Effect<OapResult>, Refusal> {
        let operator = operator_of(context)?;
        let Done { document, receipt, mismatch, change } =
            plan.carry_out(wallet.oap.book().tip(), random_uuid()?, context.now, &|object| {
                Ok(authorized.keychain.sign_oap(object, wallet, operator, authorized)?)
            })?;
        let text = |object: Option<Value>| object.map(|it| it.to_string()).unwrap_or_default();
        let (document, chain_receipt) = (text(document), text(receipt));
        Ok(Effect {
            reply: OapResult { document, chain_receipt, mismatch: mismatch.unwrap_or_default() },
            change: change.map(|change| change::Kind::OapChanged(change.save())),
        })
    }
}

fn operator_of<'a>(context: &Context<'a>) -> Result<&'a OapOperator, Refusal> {
    context.tenant_regime.oap_operator(context.regime, context.tenant)
}
