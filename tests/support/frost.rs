//! Real FROST(Ed25519, SHA-512) signatures of a group of three, from `frost-ed25519`.

use std::collections::BTreeMap;

use frost_ed25519::keys::{IdentifierList, KeyPackage, PublicKeyPackage, generate_with_dealer};
use frost_ed25519::rand_core::{CryptoRng, Error, RngCore, impls};
use frost_ed25519::{SigningPackage, aggregate, round1, round2};
use kcs_formats::oap::Key;
use kcs_formats::{base64url, json};
use serde_json::{Value, json};

/// Any two of them can sign.
pub(crate) struct Group {
    members: Vec<KeyPackage>,
    public: PublicKeyPackage,
}

impl Group {
    pub(crate) fn new() -> Self {
        let (shares, public) = generate_with_dealer(3, 2, IdentifierList::Default, Random).unwrap();
        Self { members: shares.into_values().map(|it| it.try_into().unwrap()).collect(), public }
    }

    pub(crate) fn did(&self) -> String {
        Key(self.public.verifying_key().serialize().unwrap().try_into().unwrap()).did().to_string()
    }

    /// `object` with the signature that the members at these positions make in two rounds.
    pub(crate) fn sign(&self, signers: [usize; 2], mut object: Value) -> Value {
        let signers = signers.map(|index| &self.members[index]);
        let rounds = signers.map(|it| (it, round1::commit(it.signing_share(), &mut Random)));
        let commitments =
            rounds.iter().map(|(it, (_, commitment))| (*it.identifier(), *commitment));
        let message = json::canonical(&object).unwrap();
        let package = SigningPackage::new(commitments.collect(), message.as_bytes());
        let shares = rounds.iter().map(|(it, (nonces, _))| {
            (*it.identifier(), round2::sign(&package, nonces, it).unwrap())
        });
        let signature = aggregate(&package, &shares.collect::<BTreeMap<_, _>>(), &self.public);
        let value = base64url::encode(signature.unwrap().serialize().unwrap());
        object["signatures"] = json!([{"by": self.did(), "alg": "EdDSA", "value": value}]);
        object
    }
}

struct Random;

impl RngCore for Random {
    fn next_u32(&mut self) -> u32 {
        impls::next_u32_via_fill(self)
    }

    fn next_u64(&mut self) -> u64 {
        impls::next_u64_via_fill(self)
    }

    fn fill_bytes(&mut self, bytes: &mut [u8]) {
        aws_lc_rs::rand::fill(bytes).unwrap();
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Error> {
        self.fill_bytes(bytes);
        Ok(())
    }
}

impl CryptoRng for Random {}
