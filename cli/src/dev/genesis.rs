//! The genesis of `kcs dev`, by a quorum of one.

use kcs_attestation::Expectations;
use kcs_client::Console;
use kcs_client::v1::Submission;
use kcs_governance::{Action, Charter, NO_DEPLOYMENT, Operator, OperatorSecret, Order};
use kcs_policies::{Bundle, Files};
use kcs_simulator::SimulatedClock;

use super::NAME;
use crate::failure::Failure;

const CHARTER: &str = "operators.toml";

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
) -> Result<(), Failure> {
    let policy = bundle.reference().ok_or_else(|| Failure::fault("the bundle has no operators"))?;
    let (id, mut expected) = (Order::new_id()?, policy.charter.attestation.clone());
    expected.deployment = Some(NO_DEPLOYMENT.to_owned());
    let console = Console::open(endpoint, &expected, &id.0).await?;

    // The simulated clock may be anywhere, and the order is of use only to this one process.
    let (now, for_ever) = (SimulatedClock::real_time().0, 1 << 40);
    let action = Action::Genesis { policy, target: console.proof() };
    let mut order = Order::new(id, NO_DEPLOYMENT, 0, now, for_ever, action).unsigned()?;
    operator.sign(&mut order)?;
    let submission =
        Submission { order: Some(order), policy: bundle.files().clone(), ..Submission::default() };
    console.submit(submission, tokio_stream::empty()).await?;
    Ok(())
}
