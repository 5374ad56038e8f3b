//! The sequence form of an agent with perfect recall, in which each infoset has a unique parent
//! action.
//!
//! With all other agents fixed, the utility is `sum over a of c[a] * weight[a]`. The weight of
//! action `a` is its entry in the realisation plan: the product of the agent's probabilities up to
//! and including `a`. The sequence payoff `c[a]` is the contribution of the episodes in which `a`
//! is the agent's last action. Vectors have the layout of a strategy, with one more entry for the
//! empty sequence.
//!
//! The sequence form is due to Romanovskii, and to Koller, Megiddo and von Stengel.

use std::ops::Range;

use crate::numerics::layout::{InfosetId, Layout};
use crate::numerics::simd::Number;

#[derive(Clone, Debug)]
pub struct SequenceInfoset {
    pub actions: Range<usize>,
    /// The agent's last action before the infoset, or [`SequenceForm::root`].
    pub parent_action: usize,
}

#[derive(Clone, Debug)]
pub struct SequenceForm {
    /// The agent's infosets, in topological order.
    infosets: Vec<SequenceInfoset>,
    /// The index of the empty sequence.
    pub root: usize,
}

impl SequenceForm {
    /// Builds the sequence form of `agent_infosets`, each of which is paired with its parent
    /// action.
    pub fn new(
        layout: &Layout,
        agent_infosets: impl Iterator<Item = (InfosetId, Option<usize>)>,
    ) -> Self {
        let root = layout.num_actions();
        let mut child_infosets = vec![Vec::new(); root + 1];
        agent_infosets.for_each(|(infoset, parent_action)| {
            child_infosets[parent_action.unwrap_or(root)].push(infoset)
        });
        let get_children = |action: usize| {
            child_infosets[action].iter().map(move |&infoset| SequenceInfoset {
                actions: layout.range(infoset),
                parent_action: action,
            })
        };
        let mut infosets: Vec<_> = get_children(root).collect();
        let mut index = 0;
        while let Some(SequenceInfoset { actions, .. }) = infosets.get(index).cloned() {
            infosets.extend(actions.flat_map(get_children));
            index += 1;
        }
        Self { infosets, root }
    }

    /// Returns the agent's infosets, parents first.
    #[inline(always)]
    pub fn infosets(&self) -> impl DoubleEndedIterator<Item = SequenceInfoset> + Clone {
        self.infosets.iter().cloned()
    }

    pub fn actions(&self) -> impl Iterator<Item = usize> + Clone {
        self.infosets().flat_map(|SequenceInfoset { actions, .. }| actions)
    }

    /// Returns the realisation plan of the behaviour strategy `y`.
    #[inline(always)]
    pub fn compute_realization_plan<N: Number>(&self, y: &[N]) -> Vec<N> {
        let mut weights = vec![N::default(); self.root + 1];
        weights[self.root] = N::splat(1.0);
        for SequenceInfoset { actions, parent_action } in self.infosets() {
            for action in actions {
                weights[action] = weights[parent_action] * y[action];
            }
        }
        weights
    }

    /// Writes to `y` the behaviour strategy of the realisation plan `weights`. An infoset whose
    /// weights are all 0 gets the uniform distribution.
    pub fn to_behavior_strategy(&self, weights: &[f64], y: &mut [f64]) {
        for SequenceInfoset { actions, .. } in self.infosets() {
            let total: f64 = weights[actions.clone()].iter().sum();
            let uniform = 1.0 / actions.len() as f64;
            actions.for_each(|a| y[a] = if total > 0.0 { weights[a] / total } else { uniform });
        }
    }

    /// Sets the agent's entries of `y` to the point whose gradient
    /// [`Self::compute_sequence_payoffs`] needs. That is all ones, at which no weight underflows,
    /// or the uniform strategy if the problem `has_cycles`, since cycles need a valid strategy.
    #[inline(always)]
    pub fn set_probe_point<N: Number>(&self, has_cycles: bool, y: &mut [N]) {
        for SequenceInfoset { actions, .. } in self.infosets() {
            let probability = if has_cycles { 1.0 / actions.len() as f64 } else { 1.0 };
            y[actions].fill(N::splat(probability));
        }
    }

    /// Converts the `gradient` at `y` in place to the sequence payoffs `c`. No weight at `y` may be
    /// 0.
    ///
    /// ```text
    /// g[a] / weight(parent of a) = c[a] + sum over the children b of a of y[b] g[b] / weight(a)
    /// ```
    #[inline(always)]
    pub fn compute_sequence_payoffs<N: Number>(&self, y: &[N], value: N, gradient: &mut Vec<N>) {
        let weights = self.compute_realization_plan(y);
        gradient.push(value);
        for SequenceInfoset { actions, parent_action } in self.infosets() {
            let inverse_weight =
                N::splat(1.0) / weights[parent_action].max(N::splat(f64::MIN_POSITIVE));
            let mut child_value = N::default();
            for action in actions {
                gradient[action] = gradient[action] * inverse_weight;
                child_value += y[action] * gradient[action];
            }
            gradient[parent_action] = gradient[parent_action] - child_value;
        }
    }

    /// Runs backward induction on `payoffs` in place, and returns the value of the root.
    /// `evaluate_infoset` maps an infoset's action range and action values to the infoset's value.
    #[inline(always)]
    pub fn run_backward_induction<N: Number>(
        &self,
        payoffs: &mut [N],
        mut evaluate_infoset: impl FnMut(Range<usize>, &[N]) -> N,
    ) -> N {
        for SequenceInfoset { actions, parent_action } in self.infosets().rev() {
            let infoset_value = evaluate_infoset(actions.clone(), &payoffs[actions]);
            payoffs[parent_action] += infoset_value;
        }
        payoffs[self.root]
    }

    /// Writes to `y` the pure strategy that maximises `sign` times the utility, and returns its
    /// utility.
    pub fn compute_best_response(&self, mut payoffs: Vec<f64>, sign: f64, y: &mut [f64]) -> f64 {
        self.run_backward_induction(&mut payoffs, |actions, values| {
            let compare =
                |a: &usize, b: &usize| (sign * values[*a]).total_cmp(&(sign * values[*b]));
            let best_action = (0..values.len()).max_by(compare).expect("an infoset has an action");
            y[actions.clone()].fill(0.0);
            y[actions.start + best_action] = 1.0;
            values[best_action]
        })
    }
}
