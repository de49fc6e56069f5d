//! The genesis of `kcs dev`, by a quorum of one.

use kcs_attestation::{Expectations, Hex};
use kcs_client::Console;
use kcs_client::v1::{SignedOrder, Submission};
use kcs_governance::{Action, Charter, NO_DEPLOYMENT, Operator, OperatorSecret, Order};
use kcs_policies::{Bundle, Files};
use kcs_simulator::SimulatedClock;

use super::NAME;
use crate::failure::Failure;

pub(super) const CHARTER: &str = "operators.toml";

/// Makes `operator` the whole quorum, and approves this machine, in place of any other charter.
pub(super) fn govern(
    mut files: Files,
    operator: &OperatorSecret,
    machine: &Expectations,
) -> Result<Bundle, Failure> {
    let charter = Charter {
        revision: 1,
        threshold: 1,
        operators: vec![Operator { name: NAME.to_owned(), key: operator.public() }],
        attestation: machine.clone(),
    };
    files.insert(CHARTER.to_owned(), toml::to_string(&charter).map_err(Failure::fault)?);
    Ok(Bundle::parse(files)?)
}

pub(super) async fn found(
    endpoint: &str,
    bundle: &Bundle,
    operator: &OperatorSecret,
    database_password: String,
) -> Result<(), Failure> {
    let policy = bundle.reference().ok_or_else(|| Failure::fault("the bundle has no operators"))?;
    let (id, mut expected) = (Order::new_id()?, policy.charter.attestation.clone());
    expected.deployment = Some(NO_DEPLOYMENT.to_owned());
    let console = Console::open(endpoint, &expected, &id.0).await?;
    let action = Action::Genesis { policy, target: console.proof() };
    let submission = Submission {
        order: Some(signed(id, NO_DEPLOYMENT, action, operator)?),
        policy: bundle.files().clone(),
        database_password,
        ..Submission::default()
    };
    console.submit(submission, tokio_stream::empty()).await?;
    Ok(())
}

/// The simulated clock may be anywhere, so the order never expires.
pub(super) fn signed(
    id: Hex,
    deployment: &str,
    action: Action,
    operator: &OperatorSecret,
) -> Result<SignedOrder, Failure> {
    let (now, for_ever) = (SimulatedClock::real_time().0, 1 << 40);
    let mut order = Order::new(id, deployment, 0, now, for_ever, action).unsigned()?;
    operator.sign(&mut order)?;
    Ok(order)
}
