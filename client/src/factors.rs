//! The calls on who approves for a wallet.

use kcs_proto::v1::{self, add_factor_request::Factor};

use crate::{Call, Client, Error, WalletCalls};

impl Client {
    /// Checks that the service wrote a challenge that another caller got, and that it is still open.
    pub async fn verify_challenge(
        &self,
        intent: &str,
        ticket: &str,
    ) -> Result<v1::VerifyChallengeResponse, Error> {
        let request = v1::VerifyChallengeRequest { intent: intent.into(), ticket: ticket.into() };
        self.unary("/kcs.v1.Custody/VerifyChallenge", request).await
    }
}

/// An empty `person` means `owner`, the person for whom the wallet was made.
impl WalletCalls {
    /// The wallet's HAPP identities and passkeys.
    pub async fn list_factors(&self) -> Result<Vec<v1::Factor>, Error> {
        let request = v1::ListFactorsRequest { wallet_id: self.id.clone() };
        let response: v1::ListFactorsResponse =
            self.client.unary("/kcs.v1.Custody/ListFactors", request).await?;
        Ok(response.factors)
    }

    /// The JSON with which a browser makes a passkey for `person`.
    pub async fn passkey_options(&self, person: &str) -> Result<String, Error> {
        let request =
            v1::GetPasskeyOptionsRequest { wallet_id: self.id.clone(), person: person.into() };
        let response: v1::GetPasskeyOptionsResponse =
            self.client.unary("/kcs.v1.Custody/GetPasskeyOptions", request).await?;
        Ok(response.options)
    }

    /// Adds the passkey in the browser's `registration`, for a person that the wallet has.
    pub fn add_passkey(
        &self,
        name: &str,
        person: &str,
        registration: &str,
    ) -> Call<v1::AddFactorRequest> {
        self.add_factor(name, person, Factor::PasskeyRegistration(registration.into()))
    }

    /// Adds a HAPP identity, for a person that the wallet has or for a new one. It approves too.
    pub fn add_identity(
        &self,
        name: &str,
        person: &str,
        identity: v1::Owner,
    ) -> Call<v1::AddFactorRequest> {
        self.add_factor(name, person, Factor::Identity(identity))
    }

    /// Removes an identity or a passkey.
    pub fn remove_factor(&self, name: &str) -> Call<v1::RemoveFactorRequest> {
        self.call(v1::RemoveFactorRequest { call: None, name: name.into() })
    }

    fn add_factor(&self, name: &str, person: &str, factor: Factor) -> Call<v1::AddFactorRequest> {
        let (name, person) = (name.into(), person.into());
        self.call(v1::AddFactorRequest { call: None, name, person, factor: Some(factor) })
    }
}
