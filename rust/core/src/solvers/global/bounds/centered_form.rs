//! The centred-form bound, whose overestimate is quadratic in the box's width, and the dominance
//! test.
//!
//! The bound is a centred form with interval slopes, as in interval analysis, and the dominance
//! test is the corresponding monotonicity test. The input is an acyclic folded graph and a box. The
//! output is an upper bound, and a box without dominated actions.
//!
//! Let `c` be the centre of the box, and `Q(n, a)` the value of action `a` at node `n` under `c`.
//! Switching the nodes from `c` to `x` one at a time, from the root down, gives exactly
//!
//! ```text
//! U(x) - U(c) = sum over nodes n and their actions a of  reach(n; x) (x[a] - c[a]) Q(n, a)
//! ```
//!
//! Within an infoset `x - c` sums to 0, so `Q(n, a)` may be replaced by its advantage over one
//! reference action `r`. Collecting the nodes of each infoset:
//!
//! ```text
//! U(x) - U(c) = sum over actions a of (x[a] - c[a]) slope(a; x)
//! slope(a; x) = sum over a's nodes n of reach(n; x) (Q(n, a) - Q(n, r))
//! ```
//!
//! 1. A reach is a polynomial without negative coefficients, so over the box it lies between its
//!    values at the lower and at the upper bounds. That gives `slope_low <= slope <= slope_high`.
//! 2. Action `a` then gains at most `(x[a] - c[a]) slope_high` above the centre, and
//!    `(x[a] - c[a]) slope_low` below it. This function of `x[a]` is convex, so it lies under its
//!    chord over the action's interval.
//! 3. The sum of the chords is linear, and [`BoxDomain::maximize`] finds its maximum in each
//!    infoset.
//!
//! **Dominance.** The same sum, with each `Q` bounded over the box, bounds `g[a] - g[r]` for the
//! gradient `g` by `gradient_high`. If that is negative, moving mass from `a` to `r` increases the
//! utility everywhere in the box, so a global optimum in the box has `x[a] = 0`. If it is 0, moving
//! mass does not decrease the utility, so `a` may be fixed at its lower bound provided that the
//! interval of `r` can absorb the mass.
//!
//! **Rounding.** Each advantage is widened by the error bound of its operands, and the bound by the
//! errors of `U(c)` and of the final sum. Only actions that the box allows count, so a penalty on
//! an excluded action does not increase the error bound.

use super::rounding::UNDERFLOW_THRESHOLD;
use crate::evaluation::relaxation::annotated::AnnotatedGraph;
use crate::model::infosets::{BoundChange, BoxDomain, InfosetId};
use crate::numerics::rounding::RoundingSite;

/// A node's reach at the centre, with its lower and upper bound over the box.
#[derive(Clone, Copy, Default)]
struct ReachInterval {
    low: f64,
    center: f64,
    high: f64,
}

/// A value at the centre, with its lower and upper bound over the box.
#[derive(Clone, Copy, Default)]
struct ValueInterval {
    low: f64,
    center: f64,
    high: f64,
    /// The upper bound with every constant replaced by its absolute value.
    magnitude: f64,
}

/// For one action, bounds on the sum over nodes of reach times the advantage over the reference.
#[derive(Clone, Copy, Default)]
struct AdvantageInterval {
    slope_low: f64,
    slope_high: f64,
    gradient_high: f64,
}

/// The endpoints of step 2's chord over one action's interval.
struct Chord {
    /// The upper bound on the gain at the interval's lower and upper endpoint.
    low_gain: f64,
    high_gain: f64,
    width: f64,
}

pub struct CenteredFormResult {
    /// The utility at the centre of the box.
    pub center_value: f64,
    pub bound: f64,
}

pub struct CenteredFormBound<'a> {
    annotated: &'a AnnotatedGraph,
    pub center: Vec<f64>,
    /// The reach and the value of each node.
    reaches: Vec<ReachInterval>,
    values: Vec<ValueInterval>,
    /// The nodes that are reachable in the box, parents first.
    live_nodes: Vec<u32>,
    /// The action values at `live_nodes`, in reverse node order.
    action_values: Vec<ValueInterval>,
    /// The reference action `r` of each infoset.
    reference_actions: Vec<usize>,
    advantages: Vec<AdvantageInterval>,
}

impl<'a> CenteredFormBound<'a> {
    pub fn new(annotated: &'a AnnotatedGraph) -> Self {
        Self {
            annotated,
            center: Vec::new(),
            reaches: Vec::new(),
            values: Vec::new(),
            live_nodes: Vec::new(),
            action_values: Vec::new(),
            reference_actions: Vec::new(),
            advantages: Vec::new(),
        }
    }

    /// Returns the approximate number of coefficients that the last bound visited.
    pub fn estimate_work(&self) -> usize {
        2 * self.action_values.len() + self.reaches.len() / 2 + self.center.len()
    }

    /// Step 1: computes each node's reach at the centre and at the lower and upper bounds of the
    /// box.
    fn propagate_reach(&mut self, domain: &BoxDomain) {
        let folded = &self.annotated.folded;
        self.reaches.clear();
        self.reaches.resize(folded.num_nodes(), ReachInterval::default());
        self.live_nodes.clear();
        let add_reach = |target: &mut ReachInterval,
                         ReachInterval { low, center, high }: ReachInterval,
                         weight: f64| {
            let high = (target.high + high * weight).max(UNDERFLOW_THRESHOLD);
            *target = ReachInterval {
                low: target.low + low * weight,
                center: target.center + center * weight,
                high,
            };
        };
        for term in &folded.root.terms {
            add_reach(
                &mut self.reaches[term.child as usize],
                ReachInterval { low: 1.0, center: 1.0, high: 1.0 },
                term.weight,
            );
        }
        for id in (0..folded.num_nodes() as u32).rev() {
            let ReachInterval { low, center, high } = self.reaches[id as usize];
            if high == 0.0 {
                continue;
            }
            self.live_nodes.push(id);
            let node = folded.node(id);
            for term in node.terms {
                let action = domain.layout.range(node.infoset).start + term.action as usize;
                if domain.high[action] > 0.0 {
                    let edge_reach = ReachInterval {
                        low: low * domain.low[action],
                        center: center * self.center[action],
                        high: high * domain.high[action],
                    };
                    add_reach(&mut self.reaches[term.child as usize], edge_reach, term.weight);
                }
            }
        }
    }

    /// Computes the values of the live nodes, and returns the gradient at the centre. The values of
    /// actions that the box excludes are meaningless and unused.
    fn compute_values(&mut self, domain: &BoxDomain) -> Vec<f64> {
        self.values.resize(self.reaches.len(), ValueInterval::default());
        self.action_values.clear();
        let mut gradient = vec![0.0; self.center.len()];
        let mut objective = Vec::new();
        let mut x = Vec::new();
        for &id in self.live_nodes.iter().rev() {
            let node = self.annotated.folded.node(id);
            let first_action = self.action_values.len();
            self.action_values.extend(node.constants.iter().map(|&constant| ValueInterval {
                low: constant,
                center: constant,
                high: constant,
                magnitude: constant.abs(),
            }));
            let action_values = &mut self.action_values[first_action..];
            for term in node.terms {
                let action_value = &mut action_values[term.action as usize];
                let child_value = self.values[term.child as usize];
                action_value.low += term.weight * child_value.low;
                action_value.center += term.weight * child_value.center;
                action_value.high += term.weight * child_value.high;
                action_value.magnitude += term.weight * child_value.magnitude;
            }
            x.resize(action_values.len(), 0.0);
            let mut maximize = |get_field: fn(&ValueInterval) -> f64| {
                objective.clear();
                objective.extend(action_values.iter().map(get_field));
                domain.maximize(node.infoset, &objective, &mut x)
            };
            let mut value = ValueInterval {
                low: -maximize(|action_value| -action_value.low),
                center: 0.0,
                high: maximize(|action_value| action_value.high),
                magnitude: maximize(|action_value| action_value.magnitude),
            };
            for (action, action_value) in domain.layout.range(node.infoset).zip(&*action_values) {
                value.center += self.center[action] * action_value.center;
                gradient[action] += self.reaches[id as usize].center * action_value.center;
            }
            self.values[id as usize] = value;
        }
        gradient
    }

    /// Bounds the slope and the gradient difference of each allowed action against its reference.
    fn accumulate_advantages(&mut self, domain: &BoxDomain) {
        let AnnotatedGraph { folded, rounding_count: path_rounding_count, .. } = self.annotated;
        // Covers the errors of both values, of the reach, and of summing over nodes.
        let rounding_count = 2 * (path_rounding_count + folded.size());
        self.advantages.clear();
        self.advantages.resize(self.center.len(), AdvantageInterval::default());
        let mut action_values = self.action_values.as_slice();
        for &id in self.live_nodes.iter().rev() {
            let infoset = folded.node(id).infoset;
            let reach = self.reaches[id as usize];
            let actions = domain.layout.range(infoset);
            let reference = self.reference_actions[infoset.index()];
            let node_action_values = &action_values[..actions.len()];
            action_values = &action_values[actions.len()..];
            let reference_value = node_action_values[reference - actions.start];
            let maximize_over_reach =
                |advantage: f64| advantage * if advantage > 0.0 { reach.high } else { reach.low };
            for (action, action_value) in actions
                .zip(node_action_values)
                .filter(|&(a, _)| a != reference && domain.high[a] > 0.0)
            {
                let error = RoundingSite::ActionAdvantage.error_bound(
                    rounding_count,
                    action_value.magnitude + reference_value.magnitude,
                ) + UNDERFLOW_THRESHOLD;
                let advantage = &mut self.advantages[action];
                advantage.slope_high +=
                    maximize_over_reach(action_value.center - reference_value.center + error);
                advantage.slope_low -=
                    maximize_over_reach(reference_value.center - action_value.center + error);
                advantage.gradient_high +=
                    maximize_over_reach(action_value.high - reference_value.low + error);
            }
        }
    }

    /// Returns the utility at the centre of `domain`, and the upper bound over `domain`.
    pub fn compute_bound(&mut self, domain: &BoxDomain) -> CenteredFormResult {
        domain.compute_center(&mut self.center);
        self.propagate_reach(domain);
        let gradient = self.compute_values(domain);
        self.reference_actions.clear();
        self.reference_actions.extend(domain.layout.ranges().map(|actions| {
            let allowed_actions = actions.filter(|&action| domain.high[action] > 0.0);
            allowed_actions
                .max_by(|&a, &b| gradient[a].total_cmp(&gradient[b]))
                .expect("a non-empty box allows an action in each infoset")
        }));
        self.accumulate_advantages(domain);

        let value = self.annotated.folded.root.compute_value(|child| self.values[child].center);
        let mut gain = 0.0;
        let root = &self.annotated.folded.root;
        let child_magnitudes =
            root.terms.iter().map(|term| term.weight * self.values[term.child as usize].magnitude);
        let mut magnitude = root.constant.abs() + child_magnitudes.sum::<f64>();
        let mut chord_slopes = Vec::new();
        let mut x = Vec::new();
        for (infoset, actions) in (0..).map(InfosetId).zip(domain.layout.ranges()) {
            // Steps 2 and 3: maximises the sum of the infoset's chords.
            let compute_chord = |a: usize| {
                let low_offset = domain.low[a] - self.center[a];
                let high_offset = domain.high[a] - self.center[a];
                Chord {
                    low_gain: low_offset * self.advantages[a].slope_low,
                    high_gain: high_offset * self.advantages[a].slope_high,
                    width: high_offset - low_offset,
                }
            };
            chord_slopes.clear();
            chord_slopes.extend(actions.clone().map(compute_chord).map(
                |Chord { low_gain, high_gain, width }| {
                    (high_gain - low_gain) / width.max(UNDERFLOW_THRESHOLD)
                },
            ));
            x.resize(chord_slopes.len(), 0.0);
            domain.maximize(infoset, &chord_slopes, &mut x);
            for ((action, x), chord_slope) in actions.zip(&x).zip(&chord_slopes) {
                let Chord { low_gain, high_gain, .. } = compute_chord(action);
                gain += low_gain + chord_slope * (x - domain.low[action]);
                magnitude += low_gain.abs() + high_gain.abs();
            }
        }
        // `gain` has a summand for each action, and a summand takes at most 8 operations.
        let error = RoundingSite::CenteredForm
            .error_bound(self.annotated.rounding_count + 2 * (self.center.len() + 8), magnitude);
        CenteredFormResult { center_value: value, bound: value + gain + error }
    }

    /// Removes dominated actions from `domain`, after [`Self::compute_bound`]. A box that contains
    /// a global optimum still contains one afterwards. Returns whether `domain` changed, or `None`
    /// if it contains no global optimum.
    pub fn remove_dominated(&self, domain: &mut BoxDomain) -> Option<bool> {
        let mut changed = false;
        for (infoset, &reference) in (0..).map(InfosetId).zip(&self.reference_actions) {
            let actions = domain.layout.range(infoset);
            for action in actions.clone().filter(|&action| action != reference) {
                let AdvantageInterval { gradient_high, slope_low, .. } = self.advantages[action];
                let low = domain.low[action];
                let high = domain.high[action];
                let is_strictly_dominated = gradient_high < -UNDERFLOW_THRESHOLD;
                if is_strictly_dominated && low > 0.0 {
                    return None;
                }
                // A weakly dominated action may pass its mass to a reference action that has the
                // capacity for it. Unreached infosets, where all sums are 0, get no bound change.
                let has_capacity = domain.high[reference] - domain.low[reference]
                    >= domain.free_mass(actions.clone());
                if low < high
                    && (is_strictly_dominated
                        || gradient_high <= 0.0 && slope_low < 0.0 && has_capacity)
                {
                    changed = true;
                    domain
                        .apply_bound_change(BoundChange {
                            infoset,
                            action: action as u32,
                            low,
                            high: low,
                        })
                        .then_some(())?;
                }
            }
        }
        Some(changed)
    }
}
