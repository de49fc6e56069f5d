//! Making vault keys, and releasing them.

use kcs_formats::Refusal;
use kcs_governance::receipt::sealed_key_hash;
use kcs_policies::{Operation as Action, Role};
use kcs_proto::ledger::{VaultCreated, VaultUnlocked, change};
use kcs_proto::v1::{self, CreateVaultRequest, SealedVaultKey, UnlockVaultRequest};
use serde_json::json;

use super::{plain_name, taken, within_quota};
use crate::keys::Slot;
use crate::road::{Authorized, Context, Effect, Operation};
use crate::state::Wallet;
use crate::step_up::{Prompt, wording};

const MAX_VAULTS: u32 = 64;

pub(crate) struct CreateVault {
    name: String,
}

impl Operation for CreateVault {
    type Request = CreateVaultRequest;
    type Plan = ();

    const ROLE: Role = Role::Vaults;
    const ACTION: Action = Action::CreateVault;

    fn parse(request: CreateVaultRequest, _: &Context<'_>) -> Result<Self, Refusal> {
        Ok(Self { name: vault_name(request.name)? })
    }

    fn check(&self, wallet: &Wallet, _: &Context<'_>) -> Result<(), Refusal> {
        if wallet.vaults.contains_key(&self.name) {
            return Err(taken("vault", "a vault", &self.name));
        }
        within_quota("vaults", wallet.vaults.len(), MAX_VAULTS)
    }

    fn prompt(&self, (): &()) -> Prompt {
        let summary = format!("Make a key for vault {}. Only you can release it.", self.name);
        Prompt::new(
            "kcs.vault.create",
            wording("Create a vault", summary),
            json!({"vault": self.name}),
        )
    }

    fn perform(
        self,
        (): (),
        wallet: &Wallet,
        context: &Context<'_>,
        authorized: &mut Authorized,
    ) -> Result<Effect<v1::Vault>, Refusal> {
        let slot = Slot::Vault { tenant: &wallet.tenant, wallet: wallet.id, name: &self.name };
        let secret = authorized.keychain.add_random(slot)?;
        Ok(Effect {
            reply: v1::Vault { name: self.name.clone(), created_at: context.now.0 },
            change: Some(change::Kind::VaultCreated(VaultCreated { name: self.name, secret })),
        })
    }
}

pub(crate) struct UnlockVault {
    name: String,
    recipient: String,
}

impl Operation for UnlockVault {
    type Request = UnlockVaultRequest;
    type Plan = v1::Recipient;

    const ROLE: Role = Role::Vaults;
    const ACTION: Action = Action::UnlockVault;
    const USES_KEYS: bool = true;

    fn always_steps_up(&self) -> bool {
        true
    }

    fn parse(request: UnlockVaultRequest, _: &Context<'_>) -> Result<Self, Refusal> {
        let recipient = plain_name("recipient", request.recipient)?;
        Ok(Self { name: vault_name(request.name)?, recipient })
    }

    fn check(&self, wallet: &Wallet, _: &Context<'_>) -> Result<v1::Recipient, Refusal> {
        wallet.vault(&self.name)?;
        Ok(wallet.recipient(&self.recipient)?.view())
    }

    fn prompt(&self, recipient: &v1::Recipient) -> Prompt {
        let (vault, v1::Recipient { name, thumbprint, .. }) = (&self.name, recipient);
        let summary =
            format!("Give the key of vault {vault} to {name}, whose key is {thumbprint}.");
        let details = json!({"vault": vault, "recipient": name, "recipientKey": thumbprint});
        Prompt::new("kcs.vault.unlock", wording("Unlock your vault", summary), details)
    }

    fn perform(
        self,
        _: v1::Recipient,
        wallet: &Wallet,
        _: &Context<'_>,
        authorized: &mut Authorized,
    ) -> Result<Effect<SealedVaultKey>, Refusal> {
        let (vault, recipient) = (wallet.vault(&self.name)?, wallet.recipient(&self.recipient)?);
        let reply = authorized.keychain.release_vault_key(wallet, vault, recipient, authorized)?;
        let sealed_key_hash = sealed_key_hash(&reply).0.to_vec();
        let unlocked =
            VaultUnlocked { name: self.name, recipient: self.recipient, sealed_key_hash };
        Ok(Effect { reply, change: Some(change::Kind::VaultUnlocked(unlocked)) })
    }
}

fn vault_name(name: String) -> Result<String, Refusal> {
    if name.is_empty() { Ok("default".to_owned()) } else { plain_name("name", name) }
}
