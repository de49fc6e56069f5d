//! The one road that every operation takes: parse, verify, decide, sign, record, reply.

use kcs_formats::happ::Level;
use kcs_formats::{Code, Digest, Refusal, UnixTime};
use kcs_policies::{Decision, Facts, Role, Tenant};
use kcs_proto::ledger::{self, Change, UsedApproval, change, claim};
use kcs_proto::v1::{Call, Challenge, Evidence};
use kcs_proto::{Outcome, WalletRequest};
use prost::Message;
use zeroize::Zeroizing;

use crate::Enclave;
use crate::keys::TenantKeyring;
use crate::ledger::{Pending, Recorded};
use crate::server::Caller;
use crate::state::{Answer, Wallet, WalletId};
use crate::step_up::{Prompt, StepUp};

const MAX_REQUEST_ID_BYTES: usize = 128;

/// The steps that differ from one operation to the next.
pub(crate) trait Operation: Sized {
    type Request: WalletRequest;
    /// What [`Operation::check`] learns, for the steps after it.
    type Plan;

    const ROLE: Role;
    const ACTION: kcs_policies::Operation;
    /// Whether the owner must approve even if the policy does not ask for it.
    const ALWAYS_STEPS_UP: bool = false;

    fn wallet_id(call: &Call, _: &Self::Request, _: &Context<'_>) -> Result<WalletId, Refusal> {
        WalletId::parse(&call.wallet_id)
    }

    /// Parses the request and verifies what needs no state. No lock is held.
    fn parse(request: Self::Request, context: &Context<'_>) -> Result<Self, Refusal>;

    /// The wallet that this operation would bring into being.
    fn new_wallet(&self, _: WalletId, _: &Context<'_>) -> Option<Wallet> {
        None
    }

    /// Something that no other wallet may have.
    fn claim(&self) -> Option<claim::Subject> {
        None
    }

    /// Applies the protocol's own rules and limits, which no policy can lift.
    fn check(&self, wallet: &Wallet, context: &Context<'_>) -> Result<Self::Plan, Refusal>;

    /// What the policy's rules may look at.
    fn facts<'a>(&'a self, _: &'a Self::Plan) -> Facts<'a> {
        Facts::default()
    }

    /// What the owner is asked to approve.
    fn prompt(&self, plan: &Self::Plan) -> Prompt;

    /// Signs or releases. Nothing leaves unless the change is then recorded.
    fn perform(
        self,
        plan: Self::Plan,
        wallet: &Wallet,
        context: &Context<'_>,
        authorized: &Authorized,
    ) -> Result<Effect<Reply<Self>>, Refusal>;
}

pub(crate) type Reply<O> = <<O as Operation>::Request as WalletRequest>::Reply;

pub(crate) struct Effect<R> {
    pub(crate) reply: R,
    /// Absent if the wallet is already as the request asks.
    pub(crate) change: Option<change::Kind>,
}

/// Who is asking, and when.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub(crate) enclave: &'a Enclave,
    pub(crate) caller: &'a Caller,
    pub(crate) tenant: &'a Tenant,
    pub(crate) keyring: &'a TenantKeyring,
    pub(crate) now: UnixTime,
}

impl<'a> Context<'a> {
    pub(crate) fn new(enclave: &'a Enclave, caller: &'a Caller) -> Result<Self, Refusal> {
        let found = enclave.policy.tenant(&caller.tenant).zip(enclave.keyrings.get(&caller.tenant));
        let (tenant, keyring) = found.ok_or_else(Caller::unknown)?;
        Ok(Self { enclave, caller, tenant, keyring, now: enclave.clock.now() })
    }
}

/// Proof that the policy allowed an operation, and that the owner approved it where needed.
/// Only this module makes one, and no key is used without one.
pub(crate) struct Authorized {
    rule: String,
    approvals: Vec<UsedApproval>,
}

pub(crate) async fn travel<O: Operation>(
    request: O::Request,
    context: Context<'_>,
) -> Result<Outcome<Recorded<Reply<O>>>, Refusal> {
    Ok(match decide::<O>(request, context)? {
        Decided::Performed(reply) => Outcome::Done(reply.recorded().await?),
        Decided::Retry(answer) => {
            Outcome::Done(context.enclave.ledger.earlier_reply(answer).await?)
        }
        Decided::StepUp(challenge) => Outcome::StepUp(challenge),
    })
}

enum Decided<R> {
    Performed(Pending<R>),
    Retry(Answer),
    StepUp(Challenge),
}

fn decide<O: Operation>(
    mut request: O::Request,
    context: Context<'_>,
) -> Result<Decided<Reply<O>>, Refusal> {
    context.caller.require(O::ROLE)?;
    let call = request.call_mut().take().unwrap_or_default();
    let wallet_id = O::wallet_id(&call, &request, &context)?;
    let request_id = request_id_hash(&call)?;
    let encoded = Zeroizing::new(request.encode_to_vec());
    let request_hash = Digest::of_parts("kcs request", &[O::Request::PATH.as_bytes(), &encoded]);
    // A refusal waits until this is known not to be a retry, whose inputs may have expired since.
    let operation = O::parse(request, &context);

    let mut transaction = context.enclave.ledger.begin(&context.tenant.id, wallet_id)?;
    let context = Context { now: transaction.now(), ..context };
    if let Some(answer) = transaction.wallet().and_then(|wallet| wallet.answer(&request_id?)) {
        let message = "the request id was already used for a different request";
        return (answer.request_hash == request_hash)
            .then_some(Decided::Retry(answer))
            .ok_or_else(|| Refusal::new(Code::RequestIdReused, "request_id", message));
    }

    let operation = operation?;
    if let Some(subject) = operation.claim() {
        transaction.claim(subject)?;
    }
    let new_wallet = operation.new_wallet(wallet_id, &context);
    let wallet = match (transaction.wallet(), &new_wallet) {
        (Some(wallet), None) | (None, Some(wallet)) => wallet,
        (None, None) => return Err(WalletId::not_found()),
        (Some(_), Some(_)) => {
            return Err(Refusal::new(Code::AlreadyExists, "owner", "this owner has a wallet"));
        }
    };

    let plan = operation.check(wallet, &context)?;
    let (rule, level) = ask_policy::<O>(operation.facts(&plan), &call.evidence, wallet, &context)?;
    let mut approvals = Vec::new();
    if let Some(level) = level {
        let prompt = operation.prompt(&plan);
        let step_up = StepUp { context: &context, wallet, request_hash, level, prompt };
        if call.evidence.is_empty() {
            return step_up.challenge().map(Decided::StepUp);
        }
        approvals = step_up.verify(&call.evidence)?;
    }

    let authorized = Authorized { rule, approvals };
    let Effect { reply, change } = operation.perform(plan, wallet, &context, &authorized)?;
    let record = ledger::Operation {
        wallet: wallet_id.as_bytes().to_vec(),
        tenant: context.tenant.id.clone(),
        caller: context.caller.name.clone(),
        action: O::ACTION.as_str().to_owned(),
        request_hash: request_hash.0.to_vec(),
        policy_hash: context.enclave.policy.hash().0.to_vec(),
        rule: authorized.rule,
        approvals: authorized.approvals,
        answer: None,
        change: change.map(|kind| Change { kind: Some(kind) }),
    };
    transaction.commit(record, request_id, reply).map(Decided::Performed)
}

/// The rule that permits the operation, and the level of step-up that it needs, if any.
fn ask_policy<O: Operation>(
    facts: Facts<'_>,
    evidence: &[Evidence],
    wallet: &Wallet,
    context: &Context<'_>,
) -> Result<(String, Option<Level>), Refusal> {
    let policy = &context.enclave.policy;
    let floor = policy.settings().min_level;
    let decision = policy.decide(&kcs_policies::Request {
        tenant: &context.tenant.id,
        caller: &context.caller.name,
        wallet: &wallet.id.to_string(),
        operation: O::ACTION,
        facts,
    });
    match decision {
        Decision::Deny(refusal) => Err(refusal),
        Decision::StepUp { rule, level } => Ok((rule, Some(level))),
        // Evidence that was not needed is still used up, or it would approve a second call.
        Decision::Allow { rule } => {
            Ok((rule, (O::ALWAYS_STEPS_UP || !evidence.is_empty()).then_some(floor)))
        }
    }
}

fn request_id_hash(call: &Call) -> Result<Option<Digest>, Refusal> {
    match call.request_id.len() {
        0 => Ok(None),
        1..=MAX_REQUEST_ID_BYTES => Ok(Some(Digest::of(&call.request_id))),
        length => {
            let message =
                format!("request_id has {length} bytes; the limit is {MAX_REQUEST_ID_BYTES}");
            Err(Refusal::new(Code::TooLarge, "request_id", message))
        }
    }
}
