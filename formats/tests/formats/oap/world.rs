//! A book with its keys and its clock, and the parties around it.

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use kcs_formats::happ::Wording;
use kcs_formats::oap::{
    Book, Change, Done, Key, Operator, Party, Payee, Plan, Rail, Scene, Settings, Step, Unsigned,
};
use kcs_formats::{Digest, Refusal, UnixTime, base64url, json};
use serde_json::{Value, json};

/// 2026-05-06T12:00:00Z.
pub(super) const START: UnixTime = UnixTime(1_778_068_800);
pub(super) const HOUR: u64 = 3600;
pub(super) const DAY: u64 = 24 * HOUR;
pub(super) const MANDATE: &str = "urn:oap:mandate:1";
pub(super) const HOTEL: &str = "did:web:hotel.example";

pub(super) struct Person(Ed25519KeyPair);

impl Person {
    pub(super) fn named(name: &str) -> Self {
        Self::from_seed(&Digest::of(name).0)
    }

    pub(super) fn from_seed(seed: &[u8]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(seed).unwrap())
    }

    pub(super) fn key(&self) -> Key {
        Key(self.0.public_key().as_ref().try_into().unwrap())
    }

    pub(super) fn did(&self) -> String {
        self.key().did().to_string()
    }

    /// `object` with this signature alone under `member`.
    pub(super) fn sign(&self, member: &str, object: Value) -> Value {
        let mut object = without(object, member);
        let value = base64url::encode(self.0.sign(json::canonical(&object).unwrap().as_bytes()));
        let entry = json!({"by": self.did(), "alg": "EdDSA", "value": value});
        object[member] = if member == "signatures" { json!([entry]) } else { entry };
        object
    }

    pub(super) fn has_signed(&self, member: &str, object: &Value) -> bool {
        let text = json::canonical(&without(object.clone(), member)).unwrap();
        let entries = object[member].as_array().cloned().unwrap_or(vec![object[member].clone()]);
        entries.iter().any(|entry| {
            let value = base64url::decode(entry["value"].as_str().unwrap()).unwrap();
            UnparsedPublicKey::new(&ED25519, self.key().0).verify(text.as_bytes(), &value).is_ok()
        })
    }
}

pub(super) struct World {
    pub(super) book: Book,
    pub(super) settings: Settings,
    pub(super) now: UnixTime,
    pub(super) principal: Person,
    pub(super) agent: Person,
    pub(super) operator: Person,
    pub(super) custodial: Person,
    pub(super) rail: Person,
    /// Another wallet operator.
    pub(super) bank: Person,
    /// Whether the last step that was carried out needed the owner.
    pub(super) asked_owner: bool,
    pub(super) receipts: Vec<Value>,
    pub(super) changes: Vec<Vec<u8>>,
    serial: u128,
}

impl World {
    pub(super) fn empty() -> Self {
        let rail = Person::named("rail");
        let rails = vec![Rail { key: rail.key(), instruments: None }];
        Self {
            book: Book::default(),
            settings: Settings { rails, ..Settings::default() },
            now: START,
            principal: Person::named("principal"),
            agent: Person::named("agent"),
            operator: Person::named("operator"),
            custodial: Person::named("custodial"),
            bank: Person::named("bank"),
            rail,
            asked_owner: false,
            receipts: Vec::new(),
            changes: Vec::new(),
            serial: 0,
        }
    }

    /// With a registered mandate, changed at these JSON pointers.
    pub(super) fn new(edits: &[(&str, Value)]) -> Self {
        let mut world = Self::empty();
        world.register(edited(world.mandate(), edits)).unwrap();
        world
    }

    /// With a mandate that names the bank as operator.
    pub(super) fn at_the_bank() -> Self {
        Self::new(&[("/wallet_did", json!(Person::named("bank").did()))])
    }

    /// EUR 500 at once, 1,000 a day and 2,000 a month.
    pub(super) fn mandate(&self) -> Value {
        json!({
            "mandate_id": MANDATE,
            "version": "1.0",
            "principal_did": self.principal.did(),
            "agent_did": self.agent.did(),
            "wallet_did": self.operator.did(),
            "constraints": {
                "max_single_payment": limit("500.00"),
                "max_daily_spend": limit("1000.00"),
                "max_monthly_spend": limit("2000.00"),
            },
            "validity": {"not_before": START.to_string(), "not_after": START.plus(400 * DAY).to_string()},
        })
    }

    /// Each one is for a new intention.
    pub(super) fn request(&mut self, amount: &str) -> Value {
        self.serial += 1;
        json!({
            "mandate_id": MANDATE,
            "agent_did": self.agent.did(),
            "intent_ref": format!("urn:oap:intent:{}", self.serial),
            "offer_ref": "urn:oap:offer:room",
            "amount": euros(amount),
            "instrument_id": "sepa-ct",
            "counterparty_did": HOTEL,
            "purpose": "hotel_reservation",
            "commerce_primitive": {"preset": "retail_purchase"},
            "idempotency_key": format!("key {}", self.serial),
        })
    }

    pub(super) fn register(&mut self, mandate: Value) -> Result<Value, Refusal> {
        let signed = self.principal.sign("signatures", mandate);
        self.answer(Step::register(&bytes(&signed), false))
    }

    pub(super) fn authorize(&mut self, request: &Value) -> Result<Value, Refusal> {
        self.answer(Step::authorize(&bytes(request)))
    }

    pub(super) fn pay(&mut self, amount: &str) -> Result<Value, Refusal> {
        let request = self.request(amount);
        self.authorize(&request)
    }

    pub(super) fn execute(&mut self, session: &Value, request: &Value) -> Result<Value, Refusal> {
        self.answer(Step::execute(&bytes(session), &bytes(request), "", ""))
    }

    pub(super) fn accept(&mut self, execution: &Value) -> Result<Value, Refusal> {
        self.answer(Step::accept(&bytes(execution)))
    }

    pub(super) fn settle(&mut self, report: &Value) -> Result<Value, Refusal> {
        self.answer(Step::settle(&bytes(report)))
    }

    pub(super) fn countersign(&mut self, confirmation: &Value) -> Result<Done, Refusal> {
        self.run(Step::countersign(&bytes(confirmation)))
    }

    /// A session that the operator has passed to the rail.
    pub(super) fn executing(&mut self, request: &Value) -> Value {
        let session = self.authorize(request).unwrap();
        let execution = self.execute(&session, request).unwrap();
        self.accept(&execution).unwrap();
        session
    }

    pub(super) fn wait(&mut self, seconds: u64) {
        self.now = self.now.plus(seconds);
        self.book.sweep(self.now);
    }

    pub(super) fn answer(&mut self, step: Result<Step, Refusal>) -> Result<Value, Refusal> {
        self.run(step).map(|done| done.document.or(done.receipt).unwrap())
    }

    pub(super) fn as_operator(&self) -> Operator {
        Operator::new("https://operator.example", self.operator.key())
    }

    pub(super) fn plan(&self, step: Result<Step, Refusal>) -> Result<Plan, Refusal> {
        let payees = |did: &str| {
            let (category, place) = match did {
                HOTEL => ("hotels", "DE"),
                "did:web:casino.example" => ("Gambling", "MT"),
                "did:web:motel.example" => ("hotels", "US"),
                _ => return Payee::default(),
            };
            Payee { category: Some(category.into()), jurisdiction: Some(place.into()) }
        };
        let scene = Scene {
            operator: &self.as_operator(),
            settings: &self.settings,
            payees: &payees,
            agent: Some(self.agent.key()),
            principal: Some(self.custodial.key()),
            now: self.now,
        };
        step?.check(&self.book, &scene)
    }

    /// Every change goes through its stored form, and every other step starts from a snapshot.
    pub(super) fn run(&mut self, step: Result<Step, Refusal>) -> Result<Done, Refusal> {
        let plan = self.plan(step)?;
        let Wording { title, summary, risk_notice } = plan.wording.clone();
        assert!(title.chars().count() <= Wording::MAX_TITLE_CHARS);
        let mut texts = risk_notice.iter().chain([&summary]);
        assert!(texts.all(|text| text.chars().count() <= Wording::MAX_TEXT_CHARS));

        (self.asked_owner, self.serial) = (plan.needs_approval, self.serial + 1);
        let id = uuid::Uuid::from_u128(self.serial);
        let done = plan.carry_out(self.book.tip(), id, self.now, &|it| Ok(self.sign(it)))?;
        if let Some(change) = &done.change {
            self.receipts.extend(change.describe().get("oap_receipt").cloned());
            self.book.apply(Change::load(&change.save()).unwrap(), self.now);
            self.changes.push(change.save());
            if self.changes.len().is_multiple_of(2) {
                self.book = Book::load(&self.book.save()).unwrap();
            }
        }
        Ok(done)
    }

    pub(super) fn sign(&self, unsigned: &Unsigned) -> Vec<u8> {
        let Person(key) = match unsigned.party() {
            Party::Agent => &self.agent,
            Party::Operator => &self.operator,
            Party::Principal => &self.custodial,
        };
        key.sign(unsigned.signing_input()).as_ref().to_vec()
    }
}

/// What a rail says about `session`, unsigned.
pub(super) fn report(session: &Value, status: &str, amount: &str) -> Value {
    let mut report = json!({
        "session_id": session["session_id"],
        "status": status,
        "settlement_reference": "Überweisung 1",
        "settled_amount": euros(amount),
        "settlement_timestamp": START.to_string(),
        "finality": "irrevocable_on_confirmation",
    });
    if status == "failed" {
        report["error"] = json!({"code": "insufficient_funds", "detail": "The account is empty."});
    }
    report
}

pub(super) fn limit(amount: &str) -> Value {
    json!({"amount": amount, "currency": "EUR"})
}

pub(super) fn euros(value: &str) -> Value {
    json!({"value": value, "currency": "EUR"})
}

pub(super) fn bytes(value: &Value) -> Vec<u8> {
    value.to_string().into_bytes()
}

pub(super) fn edited(mut document: Value, edits: &[(&str, Value)]) -> Value {
    for (pointer, value) in edits {
        let (parent, name) = pointer.rsplit_once('/').unwrap();
        document.pointer_mut(parent).unwrap()[name] = value.clone();
    }
    document
}

pub(super) fn with(document: &Value, pointer: &str, value: impl Into<Value>) -> Value {
    edited(document.clone(), &[(pointer, value.into())])
}

pub(super) fn without(mut document: Value, member: &str) -> Value {
    document.as_object_mut().unwrap().shift_remove(member);
    document
}

/// The message of a refusal by `rule`.
#[track_caller]
pub(super) fn refused<T>(result: Result<T, Refusal>, rule: &str) -> String {
    let refusal = result.err().unwrap_or_else(|| panic!("not refused by {rule}"));
    assert_eq!(refusal.rule(), rule, "{refusal}");
    refusal.message().to_owned()
}
