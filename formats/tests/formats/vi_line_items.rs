//! Carts against the lines of a checkout mandate.

use kcs_formats::Code::{ConstraintViolated, Malformed};
use serde_json::{Value, json};

use crate::vi_fixture::*;

#[test]
fn a_checkout_mandate_has_lines_of_titled_products() {
    Fixture::april().without(LINE_ITEMS).is_refused(Malformed, "line_items");
    Fixture::april().with_lines(json!([])).is_refused(Malformed, "field");
    Fixture::april().with_lines([line(&["tent"], 0)]).is_refused(Malformed, "field");
    let untitled = format!("{LINE_ITEMS}/items/0/acceptable_items/0/disclosed/title");
    Fixture::april().without(&untitled).is_refused(Malformed, "field");
    Fixture::april()
        .with(&format!("{LINE_ITEMS}/match_mode"), "any")
        .is_refused(Malformed, "field");
}

#[test]
fn rows_of_one_product_add_up() {
    Fixture::april().buying(&[("tent", 1), ("tent", 1)]).permit().unwrap();
    Fixture::april()
        .buying(&[("tent", 1), ("tent", 2)])
        .is_refused(ConstraintViolated, "line_items");
}

#[test]
fn a_product_makes_way_for_one_with_fewer_places() {
    let lines = [line(&["a", "b"], 1 << 50), line(&["a"], 1 << 50)];
    let fixture = Fixture::april().with_lines(lines).buying(&[("a", 1 << 50), ("b", 1 << 50)]);
    fixture.permit().unwrap();
    fixture.buying(&[("a", 1), ("b", (1 << 50) + 1)]).is_refused(ConstraintViolated, "line_items");
}

#[test]
fn a_line_whose_entries_are_withheld_is_no_wildcard() {
    Fixture::april().with_lines([line(&[], 1)]).permit().unwrap();
    let hidden =
        json!({"id": "1", "acceptable_items": [{"withheld": product("tent")}], "quantity": 1});
    Fixture::april().with_lines([hidden]).is_refused(ConstraintViolated, "line_items");
}

#[test]
fn withholding_an_entry_does_not_move_its_product_to_a_wildcard() {
    let fixture = Fixture::april().with_lines([line(&["tent"], 1), line(&[], 5)]);
    let (l1, l2) = fixture.credentials();
    let fixture = fixture.buying(&[("tent", 2)]);
    for l2 in [&l2, &keeping(&l2, |value| *value != product("tent"))] {
        assert_refused(fixture.permit_with(&l1, l2), ConstraintViolated, "line_items");
    }
    fixture.buying(&[("tent", 1), ("rope", 5)]).permit().unwrap();
}

#[test]
fn exact_mode_needs_a_unit_on_every_line() {
    let fixture = Fixture::april().with(&format!("{LINE_ITEMS}/match_mode"), "exact");
    let fixture = fixture.with_lines([line(&["tent"], 3), line(&["tent"], 3), line(&[], 3)]);
    let fixture = fixture.buying(&[("tent", 2)]);
    fixture.is_refused(ConstraintViolated, "match_mode");
    fixture.buying(&[("tent", 2), ("rope", 1)]).permit().unwrap();
}

#[test]
fn five_hundred_rows_fit_five_hundred_lines_when_each_must_move() {
    // Line n takes products n and n + 1, so the last product displaces all the others.
    let id = |index: usize| format!("{:03}", (index + 499) % 500);
    let lines: Vec<_> = (0..500).map(|n| line(&[&id(n), &id((n + 1).min(499))], 1)).collect();
    let rows: Value = (0..500).map(|n| json!({"id": id(n), "quantity": 1})).collect();
    let fixture = Fixture::april().with_lines(lines).with("/purchase/line_items", rows);
    fixture.permit().unwrap();
    let fixture = fixture.with("/purchase/line_items/7/quantity", 2);
    fixture.is_refused(ConstraintViolated, "line_items");
}

#[test]
fn matching_agrees_with_trying_every_placement() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut fixture, mut signed) = (Fixture::april(), 0);
    for _ in 0..600 {
        let shape = Shape::random(&mut random);
        fixture = shape.apply(fixture);
        assert_eq!(fixture.permit().is_ok(), shape.is_allowed(), "{shape:?}");
        signed += usize::from(shape.is_allowed());
    }
    assert!((100..500).contains(&signed), "{signed}");
}

#[test]
fn dropping_disclosures_never_turns_a_refusal_into_a_signature() {
    let mut random = fastrand::Rng::with_seed(2);
    let (mut fixture, mut refused) = (Fixture::april(), 0);
    for _ in 0..150 {
        let mut party = || shop(["alpha", "alpha", "alpha", "beta", "gamma"][random.usize(..5)]);
        fixture = fixture.with("/purchase/payee", party()).with("/purchase/merchant", party());
        fixture = Shape::random(&mut random).apply(fixture);
        let (l1, mut l2) = fixture.credentials();
        let mut was_refused = fixture.permit_with(&l1, &l2).is_err();
        refused += usize::from(was_refused);
        for _ in 0..4 {
            l2 = keeping(&l2, |value| random.u8(..if value["vct"].is_null() { 4 } else { 30 }) > 0);
            let is_refused = fixture.permit_with(&l1, &l2).is_err();
            assert!(is_refused || !was_refused, "{} {l2}", fixture.parts);
            was_refused = is_refused;
        }
    }
    assert!((30..130).contains(&refused), "{refused}");
}

#[derive(Debug)]
struct Shape {
    lines: Vec<(Vec<&'static str>, u64)>,
    units: Vec<&'static str>,
    is_exact: bool,
}

impl Shape {
    fn random(random: &mut fastrand::Rng) -> Self {
        const PRODUCTS: [&str; 4] = ["a", "b", "c", "d"];
        let line = |random: &mut fastrand::Rng| {
            (PRODUCTS.into_iter().filter(|_| random.u8(..5) < 2).collect(), random.u64(1..=3))
        };
        Self {
            lines: (0..random.usize(1..=4)).map(|_| line(random)).collect(),
            units: (0..random.usize(1..=6)).map(|_| PRODUCTS[random.usize(..4)]).collect(),
            is_exact: random.u8(..3) == 0,
        }
    }

    fn apply(&self, fixture: Fixture) -> Fixture {
        let lines: Vec<_> = self.lines.iter().map(|(ids, quantity)| line(ids, *quantity)).collect();
        let rows: Vec<_> = self.units.iter().map(|&id| (id, 1)).collect();
        let mode = if self.is_exact { "exact" } else { "minimum" };
        fixture.with_lines(lines).with(&format!("{LINE_ITEMS}/match_mode"), mode).buying(&rows)
    }

    fn is_allowed(&self) -> bool {
        let is_within_cap = |id| {
            let cap: u64 =
                self.lines.iter().filter(|line| line.0.contains(id)).map(|line| line.1).sum();
            cap == 0 || self.units.iter().filter(|&unit| unit == id).count() as u64 <= cap
        };
        self.units.iter().all(is_within_cap) && self.fits(&self.units, vec![0; self.lines.len()])
    }

    fn fits(&self, units: &[&str], used: Vec<u64>) -> bool {
        let Some((unit, rest)) = units.split_first() else {
            return !self.is_exact || !used.contains(&0);
        };
        self.lines.iter().enumerate().any(|(index, (ids, quantity))| {
            let mut used = used.clone();
            used[index] += 1;
            (ids.is_empty() || ids.contains(unit))
                && used[index] <= *quantity
                && self.fits(rest, used)
        })
    }
}
