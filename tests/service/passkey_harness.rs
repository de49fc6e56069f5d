//! Software passkeys, enrolled in the wallet of `kcs dev`.

use kcs_client::{Call, Outcome, v1};
use kcs_formats::happ::Level;
use kcs_formats::jose::Algorithm;
use kcs_proto::WalletRequest;
use kcs_simulator::Authenticator;

use super::harness::*;

pub(super) const TRUSTED: &str = "https://approve.kcs.test";
/// A page that the wallet server serves.
pub(super) const UNTRUSTED: &str = "https://wallet.kcs.test";

impl Service {
    /// A passkey of the owner's, registered at the trusted origin.
    pub(super) async fn passkey(&self, name: &str) -> Authenticator {
        let passkey = new_passkey();
        self.approved(self.enrol(name, "", &passkey, TRUSTED).await).await;
        passkey
    }

    pub(super) async fn enrol(
        &self,
        name: &str,
        person: &str,
        passkey: &Authenticator,
        origin: &str,
    ) -> Call<v1::AddFactorRequest> {
        let options = self.wallet.passkey_options(person).await.unwrap();
        self.wallet.add_passkey(
            name,
            person,
            &passkey.register(&options, origin).unwrap().to_string(),
        )
    }

    /// Adds the identity that the approver knows as `name`, for `person`.
    pub(super) fn add_identity(&self, name: &str, person: &str) -> Call<v1::AddFactorRequest> {
        self.wallet.add_identity(name, person, owner(&self.approver, name))
    }

    /// `call`, with the HAPP credential of each of `people` for one challenge.
    pub(super) async fn signed_by<R: WalletRequest>(
        &self,
        people: &[&str],
        call: Call<R>,
    ) -> Call<R> {
        let (call, challenge) = asked(call).await;
        people.iter().fold(call, |call, person| {
            let credential = self.approver.approve(&challenge.intent, person, Level::Four);
            call.happ_evidence(&challenge.ticket, credential.unwrap())
        })
    }
}

pub(super) fn new_passkey() -> Authenticator {
    Authenticator::generate(Algorithm::Es256).unwrap()
}

/// `call`, with the assertion that a page at `origin` gets for its challenge.
pub(super) async fn touched<R: WalletRequest>(
    passkey: &mut Authenticator,
    origin: &str,
    call: Call<R>,
) -> Call<R> {
    let (call, challenge) = asked(call).await;
    call.passkey_evidence(&challenge.ticket, assertion(passkey, origin, &challenge))
}

/// Made as an approval page makes it: from the intent, whatever options came with that.
pub(super) fn assertion(
    passkey: &mut Authenticator,
    origin: &str,
    asked: &v1::Challenge,
) -> String {
    let challenge = kcs_formats::Digest::of(&asked.intent).to_base64url();
    let options = serde_json::json!({"rpId": "kcs.test", "challenge": challenge});
    passkey.assert(&options.to_string(), origin).unwrap().to_string()
}

pub(super) async fn asked<R: WalletRequest>(mut call: Call<R>) -> (Call<R>, v1::Challenge) {
    match call.send().await.unwrap() {
        Outcome::StepUp(challenge) => (call, challenge),
        Outcome::Done(_) => panic!("done without a step-up"),
    }
}

/// Puts the bundle in force again, as `edit` leaves the file `name`.
pub(super) async fn revise(service: &mut Service, name: &str, edit: impl FnOnce(String) -> String) {
    let dev = &service.dev;
    let _ = (std::fs::remove_dir_all(dev.path("next")), std::fs::remove_file(dev.path("order")));
    let revision = dev.kcs("policy show --out next").exits(0)["revision"].as_u64().unwrap();
    let read = |name: &str| std::fs::read_to_string(dev.path(&format!("next/{name}"))).unwrap();
    let [old, new] = [revision, revision + 1].map(|number| format!("revision = {number}"));
    dev.write("next/operators.toml", read("operators.toml").replace(&old, &new));
    dev.write(&format!("next/{name}"), edit(read(name)));
    dev.kcs("policy sign next --key state/operator.key --out order").exits(0);
    dev.kcs("policy apply order").exits(0);
    (service.client, service.wallet) = dev.connect().await;
}
