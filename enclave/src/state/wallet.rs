//! One person's keys, approvals and counters.

use std::collections::BTreeMap;
use std::fmt;

use kcs_formats::text::quoted;
use kcs_formats::{Code, Digest, Refusal, UnixTime};
use kcs_proto::ledger::{Operation, change};
use kcs_proto::v1;

use super::expiring::Expiring;
use super::spending::Spending;
use super::{AgentKey, Inapplicable, Recipient, Vault, digest};
use crate::keys::Wrapped;

pub(crate) struct Wallet {
    pub(crate) id: WalletId,
    pub(crate) tenant: String,
    /// Who may approve, as hashes of their identities.
    pub(crate) owners: Vec<Digest>,
    pub(crate) agent_keys: BTreeMap<String, AgentKey>,
    pub(crate) recipients: BTreeMap<String, Recipient>,
    pub(crate) vaults: BTreeMap<String, Vault>,
    pub(crate) spending: Spending,
    user_id: String,
    created_at: UnixTime,
    kids_by_thumbprint: BTreeMap<Digest, String>,
    used_approvals: Expiring<()>,
    /// By the hash of the request id.
    answers: Expiring<Answer>,
}

impl Wallet {
    pub(crate) fn new(
        id: WalletId,
        tenant: &str,
        user_id: &str,
        owner: Digest,
        created_at: UnixTime,
    ) -> Self {
        Self {
            id,
            tenant: tenant.to_owned(),
            owners: vec![owner],
            agent_keys: BTreeMap::new(),
            recipients: BTreeMap::new(),
            vaults: BTreeMap::new(),
            spending: Spending::default(),
            user_id: user_id.to_owned(),
            created_at,
            kids_by_thumbprint: BTreeMap::new(),
            used_approvals: Expiring::default(),
            answers: Expiring::default(),
        }
    }

    pub(crate) fn agent_key(&self, kid: &str) -> Result<&AgentKey, Refusal> {
        self.agent_keys.get(kid).ok_or_else(|| missing("agent_key", "agent key", kid))
    }

    pub(crate) fn agent_key_by_thumbprint(&self, thumbprint: Digest) -> Result<&AgentKey, Refusal> {
        let kid = self.kids_by_thumbprint.get(&thumbprint).ok_or_else(|| {
            missing("agent_key", "agent key with the thumbprint", &thumbprint.to_base64url())
        })?;
        self.agent_key(kid)
    }

    pub(crate) fn recipient(&self, name: &str) -> Result<&Recipient, Refusal> {
        self.recipients.get(name).ok_or_else(|| missing("recipient", "recipient", name))
    }

    pub(crate) fn vault(&self, name: &str) -> Result<&Vault, Refusal> {
        self.vaults.get(name).ok_or_else(|| missing("vault", "vault", name))
    }

    pub(crate) fn has_used_approval(&self, id: &Digest) -> bool {
        self.used_approvals.get(id).is_some()
    }

    pub(crate) fn answer(&self, request_id_hash: &Digest) -> Option<Answer> {
        self.answers.get(request_id_hash).copied()
    }

    pub(crate) fn view(&self) -> v1::Wallet {
        v1::Wallet {
            id: self.id.to_string(),
            user_id: self.user_id.clone(),
            created_at: self.created_at.0,
            recipients: self.recipients.values().map(Recipient::view).collect(),
            vaults: self.vaults.values().map(Vault::view).collect(),
        }
    }

    /// Forgets what can have no effect at `now` or later.
    pub(crate) fn sweep(&mut self, now: UnixTime) {
        self.spending.sweep(now);
        self.used_approvals.sweep(now);
        self.answers.sweep(now);
    }

    pub(super) fn apply(
        &mut self,
        operation: Operation,
        now: UnixTime,
    ) -> Result<(), Inapplicable> {
        self.sweep(now);
        for approval in operation.approvals {
            for id in approval.ids {
                self.used_approvals.get_or_insert(digest(&id)?, UnixTime(approval.keep_until), ());
            }
        }
        if let Some(stored) = operation.answer {
            let answer = Answer {
                request_hash: digest(&operation.request_hash)?,
                reply_hash: digest(&stored.reply_hash)?,
                keep_until: UnixTime(stored.keep_until),
            };
            self.answers.get_or_insert(digest(&stored.request_id_hash)?, answer.keep_until, answer);
        }
        match operation.change {
            Some(change) => self.change(change.kind.ok_or(Inapplicable)?, now),
            None => Ok(()),
        }
    }

    fn change(&mut self, change: change::Kind, now: UnixTime) -> Result<(), Inapplicable> {
        use change::Kind;

        match change {
            Kind::WalletCreated(_) | Kind::VaultUnlocked(_) => {}
            Kind::AgentKeyAdded(added) => {
                let key = AgentKey::new(added, now)?;
                self.kids_by_thumbprint.insert(key.public.thumbprint(), key.kid.clone());
                self.agent_keys.insert(key.kid.clone(), key);
            }
            Kind::AgentKeyDisabled(key) => {
                self.agent_keys.get_mut(&key.kid).ok_or(Inapplicable)?.set_enabled(false);
            }
            Kind::AgentKeyEnabled(key) => {
                self.agent_keys.get_mut(&key.kid).ok_or(Inapplicable)?.set_enabled(true);
            }
            Kind::AgentKeyDestroyed(key) => {
                self.agent_keys.get_mut(&key.kid).ok_or(Inapplicable)?.destroy();
            }
            Kind::RecipientAdded(added) => {
                self.recipients.insert(added.name.clone(), Recipient::new(added)?);
            }
            Kind::RecipientRemoved(removed) => {
                self.recipients.remove(&removed.name).ok_or(Inapplicable)?;
            }
            Kind::VaultCreated(created) => {
                let vault =
                    Vault { name: created.name, key: Wrapped(created.wrapped), created_at: now };
                self.vaults.insert(vault.name.clone(), vault);
            }
            Kind::MandateIssued(issued) => self.spending.add_mandate(issued)?,
            Kind::CapabilityMinted(minted) => self.spending.add_capability(minted, now)?,
            Kind::ViPaymentSigned(signed) => self.spending.add_vi_payment(signed, now)?,
        }
        Ok(())
    }
}

/// Where to find the reply to a request that may be retried.
#[derive(Clone, Copy)]
pub(crate) struct Answer {
    pub(crate) request_hash: Digest,
    pub(crate) reply_hash: Digest,
    pub(crate) keep_until: UnixTime,
}

/// It displays as hex.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct WalletId(pub(crate) Digest);

impl WalletId {
    /// The caller has no say in it, so it cannot pass off its own wallet as someone else's.
    pub(crate) fn derive(deployment: Digest, tenant: &str, first_owner: Digest) -> Self {
        Self(Digest::of_parts("kcs wallet", &[&deployment.0, tenant.as_bytes(), &first_owner.0]))
    }

    pub(crate) fn parse(text: &str) -> Result<Self, Refusal> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text, &mut bytes).map_err(|_| {
            let message = format!("wallet_id is {}; it must be 64 hex digits", quoted(text));
            Refusal::new(Code::Malformed, "wallet_id", message)
        })?;
        Ok(Self(Digest(bytes)))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0.0
    }

    /// The same whether the wallet does not exist or is another tenant's.
    pub(crate) fn not_found() -> Refusal {
        Refusal::new(Code::NotFound, "wallet", "the tenant has no such wallet")
    }
}

impl fmt::Display for WalletId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.as_bytes()))
    }
}

fn missing(rule: &'static str, what: &str, name: &str) -> Refusal {
    Refusal::new(Code::NotFound, rule, format!("the wallet has no {what} {}", quoted(name)))
}
