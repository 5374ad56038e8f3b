//! A box of strategies: an interval for each probability.
//!
//! All bounds are multiples of [`GRID_SPACING`], so their sums and differences are exact.

use std::ops::Range;

use crate::numerics::layout::{InfosetId, Layout};
use crate::numerics::simd::Number;

const GRID_SPACING: f64 = 1.0 / (1u64 << 44) as f64;

/// The fraction of an interval in its lower branch, at an infoset with more than two actions.
/// Forcing an action reduces the bound more than excluding it, so this fraction balances the
/// branches.
const LOWER_BRANCH_FRACTION: f64 = 0.4;

/// New bounds on the probability of one action.
#[derive(Clone, Copy, Debug)]
pub struct BoundChange {
    pub infoset: InfosetId,
    /// The action's index in the strategy.
    pub action: u32,
    pub low: f64,
    pub high: f64,
}

/// The strategies `x` with `low <= x <= high`.
pub struct BoxDomain<'a> {
    pub layout: &'a Layout,
    pub low: Vec<f64>,
    pub high: Vec<f64>,
    /// The changes that define the box, at most one for each action. They imply all other bounds.
    bound_changes: Vec<BoundChange>,
}

impl<'a> BoxDomain<'a> {
    /// Returns the box of all strategies.
    pub fn new(layout: &'a Layout) -> Self {
        let action_count = layout.num_actions();
        let mut domain = Self {
            layout,
            low: vec![0.0; action_count],
            high: vec![1.0; action_count],
            bound_changes: Vec::new(),
        };
        layout
            .ranges()
            .filter(|actions| actions.len() == 1)
            .for_each(|actions| domain.low[actions].fill(1.0));
        domain
    }

    /// Sets the box to the single strategy `x`, which may lie off the grid. Such a box is only
    /// valid for estimating the value of `x`.
    pub fn set_point(&mut self, x: &[f64]) {
        self.low[..x.len()].copy_from_slice(x);
        self.high[..x.len()].copy_from_slice(x);
    }

    /// Replaces the bound changes with `changes`. Returns false if the box then contains no
    /// strategy.
    pub fn set_bound_changes(&mut self, changes: Vec<BoundChange>) -> bool {
        for change in std::mem::replace(&mut self.bound_changes, changes) {
            self.low[self.layout.range(change.infoset)].fill(0.0);
            self.high[self.layout.range(change.infoset)].fill(1.0);
        }
        for change in &self.bound_changes {
            (self.low[change.action as usize], self.high[change.action as usize]) =
                (change.low, change.high);
        }
        (0..self.bound_changes.len())
            .all(|index| self.propagate_bounds(self.bound_changes[index].infoset))
    }

    pub fn bound_changes(&self) -> &[BoundChange] {
        &self.bound_changes
    }

    /// Returns the bound changes of this box with `change` added. `change` must lie within the
    /// current interval of its action.
    pub fn with_bound_change(&self, change: BoundChange) -> Vec<BoundChange> {
        self.bound_changes
            .iter()
            .copied()
            .filter(|existing| existing.action != change.action)
            .chain([change])
            .collect()
    }

    /// Returns the intersection of the interval of `action` with `[low, high]`, rounded outwards to
    /// the grid.
    pub fn make_bound_change(
        &self,
        infoset: InfosetId,
        action: usize,
        low: f64,
        high: f64,
    ) -> BoundChange {
        let low = (((low / GRID_SPACING).floor() - 1.0) * GRID_SPACING).max(self.low[action]);
        let high = (((high / GRID_SPACING).ceil() + 1.0) * GRID_SPACING).min(self.high[action]);
        BoundChange { infoset, action: action as u32, low, high }
    }

    /// Intersects the box with `change`. Returns false if the result contains no strategy.
    pub fn apply_bound_change(&mut self, change: BoundChange) -> bool {
        let action = change.action as usize;
        let change = BoundChange {
            low: change.low.max(self.low[action]),
            high: change.high.min(self.high[action]),
            ..change
        };
        if change.low > change.high {
            return false;
        }
        self.bound_changes = self.with_bound_change(change);
        (self.low[change.action as usize], self.high[change.action as usize]) =
            (change.low, change.high);
        self.propagate_bounds(change.infoset)
    }

    /// Tightens the bounds of `infoset` by the constraint that its probabilities sum to 1. Returns
    /// false if that constraint is infeasible.
    fn propagate_bounds(&mut self, infoset: InfosetId) -> bool {
        let actions = self.layout.range(infoset);
        let free_mass = self.free_mass(actions.clone());
        // The sum is capped at 2, so that it stays exact for any number of actions.
        let excess_mass =
            self.high[actions.clone()].iter().fold(0.0, |sum: f64, high| (sum + high).min(2.0))
                - 1.0;
        for action in actions {
            let low = self.low[action];
            let high = self.high[action];
            (self.low[action], self.high[action]) =
                (low.max(high - excess_mass), high.min(low + free_mass));
        }
        free_mass >= 0.0 && excess_mass >= 0.0
    }

    /// Returns 1 minus the sum of the lower bounds of `actions`.
    #[inline]
    pub fn free_mass(&self, actions: Range<usize>) -> f64 {
        1.0 - self.low[actions].iter().sum::<f64>()
    }

    /// Splits the interval of `action` in two, or returns `None` if it is too narrow. If the
    /// utility `is_linear` in the infoset, some optimum is pure, so the branches are the two
    /// endpoints.
    pub fn bisect(
        &self,
        infoset: InfosetId,
        action: usize,
        is_linear: bool,
    ) -> Option<[BoundChange; 2]> {
        let low = self.low[action];
        let high = self.high[action];
        let fraction =
            if self.layout.range(infoset).len() > 2 { LOWER_BRANCH_FRACTION } else { 0.5 };
        let split_point = ((low + fraction * (high - low)) / GRID_SPACING).round() * GRID_SPACING;
        let child_intervals = if is_linear {
            [(low, low), (high, high)]
        } else {
            [(low, split_point), (split_point, high)]
        };
        (low < split_point && split_point < high).then(|| {
            child_intervals.map(|(low, high)| BoundChange {
                infoset,
                action: action as u32,
                low,
                high,
            })
        })
    }

    #[inline(always)]
    pub fn intervals(&self, infoset: InfosetId) -> Intervals<'_> {
        let actions = self.layout.range(infoset);
        Intervals {
            free_mass: self.free_mass(actions.clone()),
            low: &self.low[actions.clone()],
            high: &self.high[actions],
        }
    }

    /// Calls [`Intervals::maximize`] for one node of `infoset`.
    #[inline]
    pub fn maximize(&self, infoset: InfosetId, values: &[f64], x: &mut [f64]) -> f64 {
        self.intervals(infoset).maximize(values, x)
    }

    /// Sets `x` to a strategy near the centre of the box. `x` lies on the grid, so each
    /// distribution sums to exactly 1.
    pub fn compute_center(&self, x: &mut Vec<f64>) {
        x.clone_from(&self.low);
        for actions in self.layout.ranges() {
            let mut free_mass = self.free_mass(actions.clone());
            let fraction = free_mass
                / actions
                    .clone()
                    .map(|a| self.high[a] - self.low[a])
                    .sum::<f64>()
                    .max(GRID_SPACING);
            // The second pass distributes the remainder from rounding down.
            for fraction in [fraction, 1.0] {
                for action in actions.clone() {
                    let increment = free_mass.min(
                        ((self.high[action] - x[action]) * fraction / GRID_SPACING).floor()
                            * GRID_SPACING,
                    );
                    x[action] += increment;
                    free_mass -= increment;
                }
            }
        }
    }
}

/// The bounds on the probabilities of one infoset.
#[derive(Clone, Copy)]
pub struct Intervals<'a> {
    pub low: &'a [f64],
    pub high: &'a [f64],
    pub free_mass: f64,
}

impl Intervals<'_> {
    /// Writes to the start of `x` the distribution within the intervals that maximises
    /// `<x, values>`, and returns that maximum. Each lane holds a separate node.
    ///
    /// Every action gets its lower bound, and the free mass is assigned greedily in order of
    /// decreasing value. Ties go to the lower index.
    #[inline(always)]
    pub fn maximize<N: Number>(self, values: &[N], x: &mut [N]) -> N {
        let arity = values.len();
        let (low, high, x) = (&self.low[..arity], &self.high[..arity], &mut x[..arity]);
        let zero = N::default();
        let negative_infinity = N::splat(f64::NEG_INFINITY);
        let mut free_mass = N::splat(self.free_mass);
        for action in 0..arity {
            x[action] = N::splat(low[action]);
        }
        for _ in 0..arity {
            if !free_mass.any_greater(zero) {
                break;
            }
            let mut max_value = negative_infinity;
            for action in 0..arity {
                max_value = max_value.max(N::splat(high[action]).select_if_greater(
                    x[action],
                    values[action],
                    negative_infinity,
                ));
            }
            for action in 0..arity {
                let capacity = N::splat(high[action]) - x[action];
                let max_increment = capacity.select_if_greater(free_mass, free_mass, capacity);
                let increment = max_value.select_if_greater(values[action], zero, max_increment);
                x[action] += increment;
                free_mass = free_mass - increment;
            }
        }
        let mut sum = zero;
        for action in 0..arity {
            sum += x[action] * values[action];
        }
        sum
    }
}
