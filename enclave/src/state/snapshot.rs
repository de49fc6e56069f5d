//! A shard's state as bytes, and back.
//!
//! Saving takes each struct apart with no `..`, so a new field does not compile until it is saved.

use kcs_formats::counter::{Counter, Slot};
use kcs_formats::pwma::Limits;
use kcs_formats::{Currency, Digest, UnixTime};
use kcs_proto::ledger::{
    self, AgentKeyAdded, AgentKeyState, AnswerState, CounterSlot, CounterSpending, CounterState,
    Kept, MandateIssued, MandateSpending, RecipientAdded, ShardState, SpendingState, StoredKey,
    VaultCreated, VaultState, WalletState,
};
use prost::Message;

use super::hot_records::HotRecords;
use super::spending::Spending;
use super::{
    AgentKey, Answer, Inapplicable, MandateState, Recipient, Shard, Vault, Wallet, WalletId,
    digest, stored_amount,
};

const VERSION: u32 = 3;

impl Shard {
    pub(crate) fn save(&self) -> Vec<u8> {
        let Self { wallets, last_expiry } = self;
        let mut wallets: Vec<_> = wallets.values().map(save_wallet).collect();
        wallets.sort_by(|a, b| a.id.cmp(&b.id));
        let last_expiry = last_expiry.iter().map(|(kid, time)| (kid.clone(), time.0)).collect();
        ShardState { version: VERSION, wallets, last_expiry }.encode_to_vec()
    }

    pub(crate) fn load(bytes: &[u8]) -> Result<Self, Inapplicable> {
        let state =
            ShardState::decode(bytes).ok().filter(|state| (1..=VERSION).contains(&state.version));
        let ShardState { wallets, last_expiry, .. } = state.ok_or(Inapplicable)?;
        let wallets = wallets.into_iter().map(|state| load_wallet(state).map(|it| (it.id, it)));
        Ok(Self {
            wallets: wallets.collect::<Result<_, _>>()?,
            last_expiry: last_expiry.into_iter().map(|(kid, time)| (kid, UnixTime(time))).collect(),
        })
    }
}

fn save_wallet(wallet: &Wallet) -> WalletState {
    let Wallet {
        id,
        tenant,
        owners,
        changed_factors,
        hot_records,
        user_id,
        frozen,
        stops,
        agent_keys,
        recipients,
        vaults,
        vi_user_key,
        spending,
        created_at,
        kids_by_thumbprint: _,
        destroyed,
        used_approvals,
        answers,
    } = wallet;
    let save_recipient = |recipient: &Recipient| RecipientAdded {
        name: recipient.name.clone(),
        public_key: recipient.key().p256_point().map(Vec::from).unwrap_or_default(),
    };
    WalletState {
        id: id.as_bytes().to_vec(),
        tenant: tenant.clone(),
        owners: owners.iter().copied().map(bytes).collect(),
        factors: changed_factors.clone(),
        hot_records_secret: hot_records.as_ref().map(|it| bytes(it.secret)).unwrap_or_default(),
        hot_records: hot_records.iter().flat_map(|it| it.by_id.values().cloned()).collect(),
        user_id: user_id.clone(),
        frozen: *frozen,
        stops: *stops,
        created_at: created_at.0,
        agent_keys: agent_keys.values().map(save_agent_key).collect(),
        destroyed: destroyed.iter().cloned().collect(),
        recipients: recipients.values().map(save_recipient).collect(),
        vaults: vaults.values().map(save_vault).collect(),
        used_approvals: used_approvals.iter().map(|(id, until, ())| kept(id, until)).collect(),
        answers: answers.iter().map(|(id, _, answer)| save_answer(id, *answer)).collect(),
        spending: Some(save_spending(spending)),
        vi_user_key: vi_user_key.as_deref().cloned(),
    }
}

fn load_wallet(state: WalletState) -> Result<Wallet, Inapplicable> {
    let mut wallet = Wallet {
        owners: state.owners.iter().map(|owner| digest(owner)).collect::<Result<_, _>>()?,
        changed_factors: state.factors,
        hot_records: Digest::from_slice(&state.hot_records_secret).map(HotRecords::new),
        user_id: state.user_id,
        frozen: state.frozen,
        stops: state.stops,
        created_at: UnixTime(state.created_at),
        destroyed: state.destroyed.into(),
        vi_user_key: state.vi_user_key.map(Box::new),
        spending: load_spending(present(state.spending)?)?,
        ..Wallet::unborn(WalletId(digest(&state.id)?), &state.tenant)
    };
    for AgentKeyState { added, created_at, enabled, policy_hash } in state.agent_keys {
        let policy = Digest::from_slice(&policy_hash);
        let mut key =
            AgentKey { enabled, policy, ..AgentKey::new(present(added)?, UnixTime(created_at))? };
        key.private.take_if(|stored| stored.secret.is_empty());
        wallet.add_agent_key(key);
    }
    for added in state.recipients {
        wallet.add_recipient(added)?;
    }
    for VaultState { created, created_at, later_secrets } in state.vaults {
        let created = present(created)?;
        wallet.add_vault(created.clone(), UnixTime(created_at))?;
        for secret in later_secrets {
            wallet.vault_mut(&created.name)?.secrets.push(digest(&secret)?);
        }
    }
    for record in state.hot_records {
        wallet.put_record(record)?;
    }
    for Kept { key, until } in state.used_approvals {
        wallet.used_approvals.get_or_insert(digest(&key)?, UnixTime(until), ());
    }
    for AnswerState { answer, request_hash } in state.answers {
        wallet.add_answer(present(answer)?, &request_hash)?;
    }
    Ok(wallet)
}

fn save_agent_key(key: &AgentKey) -> AgentKeyState {
    let AgentKey { kid, public, imported, policy, created_at, enabled, private } = key;
    let public_key = public.p256_point().map(Vec::from).unwrap_or_default();
    let key = Some(StoredKey { public_key, ..private.clone().unwrap_or_default() });
    let added = Some(AgentKeyAdded { kid: kid.clone(), key, imported: *imported });
    let policy_hash = policy.map(bytes).unwrap_or_default();
    AgentKeyState { added, created_at: created_at.0, enabled: *enabled, policy_hash }
}

fn save_vault(Vault { name, profile, secrets, prf_wraps, created_at }: &Vault) -> VaultState {
    let mut secrets = secrets.iter().copied().map(bytes);
    let created = VaultCreated {
        name: name.clone(),
        secret: secrets.next().unwrap_or_default(),
        profile: (*profile).into(),
        prf_wraps: prf_wraps.clone(),
    };
    VaultState {
        created: Some(created),
        created_at: created_at.0,
        later_secrets: secrets.collect(),
    }
}

fn save_answer(request_id: Digest, answer: Answer) -> AnswerState {
    let Answer { request_hash, reply_id, reply_hash, keep_until } = answer;
    let answer = ledger::Answer {
        request_id_hash: bytes(request_id),
        reply_id: bytes(reply_id),
        reply_hash: bytes(reply_hash),
        keep_until: keep_until.0,
    };
    AnswerState { answer: Some(answer), request_hash: bytes(request_hash) }
}

fn save_spending(Spending { mandates, counters, recent, restored_at }: &Spending) -> SpendingState {
    let mandates = mandates.iter().map(|(hash, until, state)| {
        let MandateState { id, holder, parent, limits: Limits { max_uses, max_total }, spent } =
            state;
        let issued = MandateIssued {
            token_hash: bytes(hash),
            parent: parent.map(bytes).unwrap_or_default(),
            id: id.map(Vec::from).unwrap_or_default(),
            holder: bytes(*holder),
            expires_at: until.0,
            max_uses: *max_uses,
            max_total: max_total.map(stored_amount),
            ..MandateIssued::default()
        };
        MandateSpending { issued: Some(issued), spent: Some(save_counter(spent)) }
    });
    let counters = counters.iter().map(|(key, until, spent)| CounterSpending {
        kept: Some(kept(key, until)),
        spent: Some(save_counter(spent)),
    });
    SpendingState {
        mandates: mandates.collect(),
        counters: counters.collect(),
        recent: recent.iter().map(save_counter).collect(),
        restored_at: restored_at.map(|time| time.0),
    }
}

fn load_spending(state: SpendingState) -> Result<Spending, Inapplicable> {
    let mut spending =
        Spending { restored_at: state.restored_at.map(UnixTime), ..Spending::default() };
    for MandateSpending { issued, spent } in state.mandates {
        spending
            .add_mandate(present(issued)?, load_counter(Counter::lifetime(), present(spent)?)?)?;
    }
    for CounterSpending { kept, spent } in state.counters {
        let (kept, spent) = (present(kept)?, load_counter(Counter::lifetime(), present(spent)?)?);
        spending.counters.get_or_insert(digest(&kept.key)?, UnixTime(kept.until), spent);
    }
    for (counter, state) in spending.recent.iter_mut().zip(state.recent) {
        *counter = load_counter(counter.clone(), state)?;
    }
    Ok(spending)
}

fn save_counter(counter: &Counter) -> CounterState {
    let slots = counter.slots().iter().map(|Slot { currency, until, uses, minor }| CounterSlot {
        currency: currency.to_string(),
        until: until.map(|time| time.0),
        uses: *uses,
        minor: minor.to_be_bytes().into(),
    });
    CounterState { slots: slots.collect() }
}

fn load_counter(empty: Counter, state: CounterState) -> Result<Counter, Inapplicable> {
    let slots = state.slots.into_iter().map(|CounterSlot { currency, until, uses, minor }| {
        let (currency, minor) = (Currency::from_upper(&currency)?, minor.try_into().ok()?);
        Some(Slot { currency, until: until.map(UnixTime), uses, minor: u128::from_be_bytes(minor) })
    });
    Ok(empty.with_slots(present(slots.collect())?))
}

fn kept(key: Digest, until: UnixTime) -> Kept {
    Kept { key: bytes(key), until: until.0 }
}

fn bytes(digest: Digest) -> Vec<u8> {
    digest.0.to_vec()
}

fn present<T>(field: Option<T>) -> Result<T, Inapplicable> {
    field.ok_or(Inapplicable)
}

#[cfg(test)]
mod tests {
    use kcs_proto::ledger::change::Kind;
    use kcs_proto::ledger::{
        AgentKeyNamed, Amount, CapabilityMinted, Change, Operation, Record, Restored, UsedApproval,
        ViPaymentConfirmed, ViPaymentSigned, WalletCreated, WalletErased, record,
    };

    use super::*;
    use crate::keys::NewKey;

    #[test]
    fn a_snapshot_after_any_record_leads_to_the_same_state_as_none() {
        let records = history();
        let replay = |mut shard: Shard, records: &[Record]| {
            records.iter().for_each(|record| drop(shard.apply(record.clone()).unwrap()));
            shard.save()
        };
        let states: Vec<_> =
            (0..=records.len()).map(|end| replay(Shard::default(), &records[..end])).collect();
        for (start, state) in states.iter().enumerate() {
            for end in start..states.len() {
                assert_eq!(replay(Shard::load(state).unwrap(), &records[start..end]), states[end]);
            }
        }
        assert!(states.windows(2).all(|pair| pair[0] != pair[1]), "a record left no trace");
    }

    #[test]
    fn a_snapshot_of_an_earlier_version_is_used_and_of_a_later_one_is_not() {
        let loads = |version| {
            Shard::load(&ShardState { version, ..ShardState::default() }.encode_to_vec()).is_ok()
        };
        assert!((1..=VERSION).all(loads));
        assert!(!loads(0) && !loads(VERSION + 1));
    }

    /// Every kind of change. The first record alone has an approval and a request id.
    fn history() -> Vec<Record> {
        let hash = |byte| vec![byte; 32];
        let point = || NewKey::generate().unwrap().public().p256_point().unwrap().to_vec();
        let amount = || Some(Amount { currency: "USD".into(), minor: u64::MAX });
        let named = |kid: &str| AgentKeyNamed { kid: kid.into() };
        let key = |kid: &str, imported| {
            let key = Some(StoredKey { public_key: point(), secret: hash(2), resident: vec![3] });
            Kind::AgentKeyAdded(AgentKeyAdded { kid: kid.into(), key, imported })
        };
        let mandate = |token, parent| {
            let (token_hash, holder, issuer_kid) = (hash(token), hash(4), "issuer".into());
            let (max_uses, max_total, expires_at) = (Some(5), amount(), 1000);
            let limited =
                MandateIssued { max_uses, max_total, expires_at, ..MandateIssued::default() };
            Kind::MandateIssued(MandateIssued { token_hash, parent, holder, issuer_kid, ..limited })
        };
        let minted =
            CapabilityMinted { mandate: hash(7), amount: amount(), ..CapabilityMinted::default() };
        let signed = ViPaymentSigned {
            counter: hash(8),
            keep_until: 900,
            amount: amount(),
            ..Default::default()
        };
        let factor = |name: &str, passkey| {
            let (name, thumbprint) = (name.into(), hash(24));
            Kind::FactorAdded(ledger::Factor { name, thumbprint, passkey, ..Default::default() })
        };
        let changes = [
            Kind::WalletCreated(WalletCreated { user_id: "user".into(), owner: hash(1) }),
            key("made", false),
            key("imported", true),
            Kind::RecipientAdded(RecipientAdded { name: "phone".into(), public_key: point() }),
            Kind::VaultCreated(VaultCreated {
                name: "vault".into(),
                secret: hash(5),
                profile: 2,
                ..Default::default()
            }),
            Kind::VaultRotated(ledger::VaultRotated {
                name: "vault".into(),
                secret: hash(20),
                version: 2,
            }),
            factor("phone", Some(ledger::Passkey::default())),
            factor("second", None),
            Kind::VaultPasskeyAdded(ledger::VaultPasskeyAdded {
                name: "vault".into(),
                passkey: "phone".into(),
                prf_wrap: hash(21),
            }),
            Kind::FactorRemoved(ledger::FactorRemoved { name: "owner".into() }),
            Kind::HotRecordPut(ledger::HotRecordPut {
                id: hash(22),
                secret: hash(23),
                ..Default::default()
            }),
            Kind::HotRecordDeleted(ledger::HotRecordNamed { id: hash(22) }),
            mandate(6, Vec::new()),
            mandate(7, hash(6)),
            Kind::CapabilityMinted(minted.clone()),
            Kind::CapabilityMinted(minted),
            Kind::ViPaymentSigned(signed),
            Kind::ViUserKeyAdded(StoredKey {
                public_key: point(),
                secret: hash(14),
                resident: vec![],
            }),
            Kind::ViPaymentConfirmed(ViPaymentConfirmed { l2_hash: hash(15), amount: amount() }),
            Kind::AgentKeyDisabled(named("imported")),
            Kind::AgentKeyEnabled(named("imported")),
            Kind::AgentKeyDestroyed(named("made")),
            Kind::WalletFrozen(true),
            Kind::WalletErased(WalletErased {}),
        ];
        let answer = ledger::Answer {
            request_id_hash: hash(9),
            reply_id: hash(10),
            reply_hash: hash(11),
            keep_until: 800,
        };
        let mut first = Some(Operation {
            approvals: vec![UsedApproval {
                ids: vec![hash(12)],
                keep_until: 700,
                ..UsedApproval::default()
            }],
            answer: Some(answer),
            request_hash: hash(13),
            ..Operation::default()
        });
        let operations = changes.map(|kind| {
            let (wallet, tenant, change) =
                (hash(0), "tenant".into(), Some(Change { kind: Some(kind) }));
            record::Body::Operation(Operation {
                wallet,
                tenant,
                change,
                policy_hash: hash(16),
                ..first.take().unwrap_or_default()
            })
        });
        let bodies = operations.into_iter().chain([record::Body::Restored(Restored {})]);
        (1..)
            .zip(bodies)
            .map(|(time, body)| Record { salt: Vec::new(), time, body: Some(body) })
            .collect()
    }
}
