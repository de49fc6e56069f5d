//! Puts a cart's units on a mandate's lines, as a maximum flow.
//!
//! First fit is not enough: a product that two lines accept may have to make way for one that
//! only the first accepts. The work depends on the numbers of products and lines, not of units.

use std::collections::{BTreeMap, VecDeque};

/// The units of one product, and the lines that accept it.
pub(super) struct Demand {
    pub(super) units: u64,
    pub(super) lines: Vec<usize>,
}

/// The most units that fit at once on lines that have this much `room`.
pub(super) fn most_placed(demands: &[Demand], room: Vec<u64>) -> u64 {
    let lines = room.into_iter().map(|room| Line { room, held: BTreeMap::new() }).collect();
    let mut assignment = Assignment { demands, lines };
    let mut placed = 0u64;
    for (product, demand) in demands.iter().enumerate() {
        let mut left = demand.units;
        while left > 0
            && let Some(moves) = assignment.shortest_way_in(product)
            && let Some(units) = assignment.apply(&moves, left)
        {
            left -= units;
            placed = placed.saturating_add(units);
        }
    }
    placed
}

struct Assignment<'a> {
    demands: &'a [Demand],
    lines: Vec<Line>,
}

impl Assignment<'_> {
    /// The fewest moves that make a place for `product`, from the line with room backwards.
    fn shortest_way_in(&self, product: usize) -> Option<Vec<Move>> {
        let mut reached_by: Vec<Option<Move>> = vec![None; self.lines.len()];
        let mut is_queued = vec![false; self.demands.len()];
        *is_queued.get_mut(product)? = true;
        let mut queue = VecDeque::from([(product, None)]);
        while let Some((product, from)) = queue.pop_front() {
            for &to in &self.demands.get(product)?.lines {
                let (line, reached) = (self.lines.get(to)?, reached_by.get_mut(to)?);
                if reached.is_some() {
                    continue;
                }
                let last = *reached.insert(Move { product, from, to });
                if line.room > 0 {
                    let before = |step: &Move| *reached_by.get(step.from?)?;
                    return Some(std::iter::successors(Some(last), before).collect());
                }
                for &other in line.held.keys() {
                    if !std::mem::replace(is_queued.get_mut(other)?, true) {
                        queue.push_back((other, Some(to)));
                    }
                }
            }
        }
        None
    }

    /// Makes each move with as many units as all of them allow, up to `wanted`.
    fn apply(&mut self, moves: &[Move], wanted: u64) -> Option<u64> {
        let room = self.lines.get(moves.first()?.to)?.room;
        let movable = |step: &Move| self.lines.get(step.from?)?.held.get(&step.product).copied();
        let units = moves.iter().filter_map(movable).fold(wanted.min(room), u64::min);
        for &Move { product, from, to } in moves {
            self.lines.get_mut(to)?.put(product, units)?;
            if let Some(from) = from {
                self.lines.get_mut(from)?.take(product, units)?;
            }
        }
        Some(units)
    }
}

struct Line {
    room: u64,
    /// The units of each product on this line. None is zero.
    held: BTreeMap<usize, u64>,
}

impl Line {
    fn put(&mut self, product: usize, units: u64) -> Option<()> {
        self.room = self.room.checked_sub(units)?;
        let held = self.held.entry(product).or_default();
        *held = held.checked_add(units)?;
        Some(())
    }

    fn take(&mut self, product: usize, units: u64) -> Option<()> {
        let left = self.held.remove(&product)?.checked_sub(units)?;
        if left > 0 {
            self.held.insert(product, left);
        }
        self.room = self.room.checked_add(units)?;
        Some(())
    }
}

/// Units of a product go to a line, from another line or from the cart.
#[derive(Clone, Copy)]
struct Move {
    product: usize,
    from: Option<usize>,
    to: usize,
}
