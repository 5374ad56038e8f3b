//! The full-information bound for a cyclic problem, whose nodes have no topological order.
//!
//! For any node values `W`, summing the advantages along an episode gives
//!
//! ```text
//! U(x) = W(start) + sum over nodes n and actions a of visits(n; x) * x[a] * advantage(n, a; W)
//! ```
//!
//! minus `W` at the nodes where the episode remains forever. So `W(start)` is an upper bound if no
//! distribution in the box has a positive expected advantage at any node, and `W` is non-negative
//! in end components. If the largest expected advantage is some `d > 0`, adding `d` times the
//! maximum expected episode length still gives an upper bound.
//!
//! Policy iteration finds `W`, but the bound does not rely on its accuracy: the advantages are
//! verified, each increased by its rounding error bound. If verification fails, every action gets a
//! bonus reward slightly above that error bound, and the iteration continues. So rounding errors
//! count only at the nodes that good policies visit, in proportion to the visit counts.

use super::choices::ChoiceStatistics;
use crate::Result;
use crate::SolveContext;
use crate::evaluation::FoldedGraph;
use crate::evaluation::policy_iteration::{Advantage, InitialValue, NodeValues, PolicyIteration};
use crate::model::graph::TerminationInfo;
use crate::model::infosets::BoxDomain;
use crate::numerics::simd::max_abs;

/// Stopping early only loosens the bound.
const MAX_ITERATIONS: usize = 24;
/// An action's bonus includes this multiple of its rounding error bound.
const BONUS_PER_ERROR: f64 = 3.0;
/// The bonus also includes this fraction of the estimated bound, times the transition probability.
const MIN_RELATIVE_BONUS: f64 = 1e-26;

pub struct CyclicRelaxation<'a> {
    folded: &'a FoldedGraph,
    termination: TerminationInfo,
    policy_iteration: PolicyIteration<'a>,
    /// An estimate of the last bound without its rounding error bounds.
    pub estimate: f64,
    /// For each node action, the upper bound on its advantage minus `d` that certifies the last
    /// bound.
    pub advantage_bounds: Vec<f64>,
    /// `None` if the last bound is not finite.
    potential: Option<Potential>,
}
/// Node values that are upper bounds once `offset` is added.
struct Potential {
    /// `W`.
    values: NodeValues,
    /// `d` times the maximum expected episode length.
    offset: f64,
}

fn compute_advantage_bound(advantage: Advantage) -> f64 {
    advantage.gain + advantage.error
}

/// An upper bound with the values and advantage bounds that prove it.
struct Certificate {
    bound: f64,
    /// `d`, or 0 if no expected advantage is positive.
    violation: f64,
    advantage_bounds: Vec<f64>,
    values: NodeValues,
}

impl<'a> CyclicRelaxation<'a> {
    pub fn new(folded: &'a FoldedGraph, termination: TerminationInfo) -> Self {
        let policy_iteration = PolicyIteration::new(folded, termination);
        Self {
            folded,
            termination,
            policy_iteration,
            estimate: f64::INFINITY,
            advantage_bounds: Vec::new(),
            potential: None,
        }
    }

    /// Returns the approximate number of coefficients that one bound visits.
    pub fn estimate_work(&self) -> usize {
        self.policy_iteration.estimate_work()
    }

    /// Returns the upper bound over `domain` that `values` prove, which may be infinite.
    fn verify_values(&self, domain: &BoxDomain, values: &NodeValues) -> Certificate {
        let mut advantage_bounds =
            self.policy_iteration.compute_scores(values, compute_advantage_bound);
        let mut violation: f64 = 0.0;
        let mut x = Vec::new();
        for &id in self.policy_iteration.live_nodes() {
            let action_bounds = &advantage_bounds[self.folded.action_range(id)];
            x.resize(action_bounds.len(), 0.0);
            let mean = domain.maximize(self.folded.node(id).infoset, action_bounds, &mut x);
            violation = if mean.is_nan() { f64::INFINITY } else { violation.max(mean) };
        }
        let InitialValue { value, error } = self.policy_iteration.compute_initial_value(values);
        let mut bound = value + error;
        if violation > 0.0 {
            bound += violation * self.termination.max_expected_length;
            advantage_bounds.iter_mut().for_each(|advantage_bound| *advantage_bound -= violation);
        }
        let is_valid = !bound.is_nan() && !self.policy_iteration.undervalues_end_component(values);
        Certificate {
            bound: if is_valid { bound } else { f64::INFINITY },
            violation,
            advantage_bounds,
            values: values.clone(),
        }
    }

    /// Verifies one value for all nodes: the largest ratio of an action's reward to its exit
    /// probability. Unlike the result of a linear solve, that value is valid for any episode
    /// length.
    fn verify_constant_values(&self, domain: &BoxDomain) -> Certificate {
        let node_count = self.folded.num_nodes();
        let rewards = self
            .policy_iteration
            .compute_scores(&NodeValues::new(vec![0.0; node_count]), |advantage| {
                advantage.gain + 8.0 * advantage.error
            });
        let ratios = rewards
            .iter()
            .zip(&self.folded.action_infos)
            .filter(|(_, info)| info.exit_probability > 0.0);
        let constant_value =
            ratios.map(|(reward, info)| reward / info.exit_probability).fold(0.0, f64::max);
        self.verify_values(domain, &NodeValues::new(vec![constant_value; node_count]))
    }

    /// Tightens `best` until its bound is within `tolerance` of the estimate, or stops improving.
    fn tighten_certificate(
        &mut self,
        domain: &BoxDomain,
        tolerance: f64,
        best: &mut Certificate,
        context: &SolveContext,
    ) -> Result<()> {
        if !self.policy_iteration.solve(domain, context)? {
            return Ok(());
        }
        self.estimate =
            self.policy_iteration.compute_initial_value(&self.policy_iteration.values).value;
        let mut solve_error_bonus = 0.0;
        for iteration in 0..MAX_ITERATIONS {
            let certificate = self.verify_values(domain, &self.policy_iteration.values);
            let violation = certificate.violation;
            if certificate.bound < best.bound {
                *best = certificate;
            }
            if violation == 0.0 && best.bound.is_finite() || best.bound <= self.estimate + tolerance
            {
                break;
            }
            if iteration > 0
                && !self.policy_iteration.improve_policy(domain, compute_advantage_bound)
            {
                // The policy is optimal, so the remaining violation is the linear solve's error.
                solve_error_bonus = f64::max(
                    2.0 * solve_error_bonus,
                    if iteration > 1 { 4.0 * violation } else { 0.0 },
                );
            }
            let min_bonus = MIN_RELATIVE_BONUS * self.estimate.abs();
            let score_with_bonus = |advantage: Advantage| {
                advantage.gain
                    + BONUS_PER_ERROR * advantage.error
                    + (solve_error_bonus + min_bonus) * advantage.transition_probability
            };
            context.check_stopped()?;
            if !self.policy_iteration.correct_values(score_with_bonus, context)? {
                break;
            }
        }
        Ok(())
    }

    /// Returns an upper bound over `domain` that includes all rounding errors and may be loose by
    /// `tolerance`. The bound is valid even if `context` stops.
    pub fn compute_bound(
        &mut self,
        domain: &BoxDomain,
        tolerance: f64,
        context: &SolveContext,
    ) -> f64 {
        self.estimate = f64::INFINITY;
        self.advantage_bounds.clear();
        self.potential = None;
        if self.policy_iteration.set_domain(domain, context).is_err() {
            return f64::INFINITY;
        }
        if self.policy_iteration.has_infinite_initial_cost() {
            self.estimate = f64::NEG_INFINITY;
            return f64::NEG_INFINITY;
        }
        let mut best = Certificate {
            bound: f64::INFINITY,
            violation: 0.0,
            advantage_bounds: Vec::new(),
            values: NodeValues::default(),
        };
        // After any error, the values computed so far can still be verified.
        let has_failed = self.tighten_certificate(domain, tolerance, &mut best, context).is_err();
        if !(best.bound <= self.estimate + tolerance && best.bound.is_finite()) {
            let partial_certificate =
                has_failed.then(|| self.verify_values(domain, &self.policy_iteration.values));
            let fallbacks =
                partial_certificate.into_iter().chain([self.verify_constant_values(domain)]);
            best = fallbacks.fold(
                best,
                |best, fallback| if fallback.bound < best.bound { fallback } else { best },
            );
        }
        let offset = if best.violation > 0.0 {
            best.violation * self.termination.max_expected_length
        } else {
            0.0
        };
        self.potential =
            best.bound.is_finite().then_some(Potential { values: best.values, offset });
        self.advantage_bounds = best.advantage_bounds;
        best.bound
    }

    /// Returns an upper bound for each node, after [`Self::compute_bound`]. Nodes that are
    /// unreachable in the box get minus infinity.
    pub fn compute_node_bounds(&self) -> Vec<f64> {
        let node_count = self.folded.num_nodes();
        let Some(Potential { values, offset }) = &self.potential else {
            return vec![
                if self.estimate == f64::NEG_INFINITY {
                    self.estimate
                } else {
                    f64::INFINITY
                };
                node_count
            ];
        };
        let mut bounds = vec![f64::NEG_INFINITY; node_count];
        for &id in self.policy_iteration.live_nodes() {
            bounds[id as usize] =
                (values.high[self.policy_iteration.get_representative(id)].next_up() + offset)
                    .next_up();
        }
        bounds
    }

    /// Adds each reached node's distribution to `choices`, after [`Self::compute_bound`].
    pub fn record_choices(&self, domain: &BoxDomain, choices: &mut ChoiceStatistics) {
        let policy = self.policy_iteration.extract_policy(domain);
        let advantages = self.policy_iteration.compute_advantages();
        for &id in self.policy_iteration.live_nodes() {
            let node_actions = self.folded.action_range(id);
            let visits = self.policy_iteration.get_visits(id);
            let magnitude = self.policy_iteration.values.high[id as usize].abs();
            let max_advantage = max_abs(&advantages[node_actions.clone()]);
            // The clamp stops an avoided penalty from dominating the branching rule, and gives tied
            // actions a positive weight.
            let importance = if magnitude > 0.0 {
                max_advantage.clamp(1e-3 * magnitude, 1e2 * magnitude)
            } else {
                max_advantage.min(1.0)
            };
            if visits > 0.0 {
                choices.add(
                    domain,
                    self.folded.node(id).infoset,
                    &policy[node_actions],
                    (visits * importance).min(1e150),
                );
            }
        }
    }
}
