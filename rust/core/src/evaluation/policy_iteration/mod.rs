//! Policy iteration on a cyclic problem in which every node chooses its own distribution in a box.
//!
//! The input is a [`FoldedGraph`] and a [`BoxDomain`]; the output is the optimal node values and a
//! policy. That solves a fully observable problem, and is a relaxation of any other.
//! `support_analysis` first removes the causes of nontermination, and the initial policy is proper:
//! it terminates with probability 1. A node changes its distribution only for a strict gain, so all
//! later policies are proper too, unless the value is unbounded.
//!
//! Policy iteration is Howard's method, and collapsing end components is de Alfaro's.

mod support_analysis;
mod values;

pub use support_analysis::EXCLUDED_SCORE;
pub use values::{Advantage, InitialValue, NodeValues};

use crate::evaluation::fold::FoldedGraph;
use crate::evaluation::markov::{MarkovChain, SparsityPattern};
use crate::model::graph::TerminationInfo;
use crate::model::infosets::BoxDomain;
use crate::numerics::digraph::{ActionGraph, JaggedArray};
use crate::{Result, SolveContext};
use support_analysis::{SupportAnalysis, find_progress_actions};

/// The approximate error that a linear solve leaves in a value, as a fraction of its change.
const RELATIVE_SOLVE_ERROR: f64 = 64.0 * f64::EPSILON;
/// From this many coefficients on, a linear solve costs far more than a sweep over the nodes.
const MIN_GAUSS_SEIDEL_SIZE: usize = 2_000;
const MAX_CORRECTIONS: usize = 40;

pub struct PolicyIteration<'a> {
    folded: &'a FoldedGraph,
    termination: TerminationInfo,
    action_graph: Option<ActionGraph>,
    support: SupportAnalysis,
    /// The probability of each node action. An end component takes one exit action, or none.
    policy: Vec<f64>,
    /// The node values, which warm-start the iteration for the next box.
    pub values: NodeValues,
    /// The sparsity pattern of the last policy. Its symbolic factorisation is reused until it
    /// changes.
    pattern: SparsityPattern,
    /// The expected visit count of each representative under the last evaluated policy.
    visits: Vec<f64>,
}

/// The Markov chain of a policy.
struct PolicyChain {
    /// The successors of each node, in the order of `chain.weights`.
    children: JaggedArray<u32>,
    chain: MarkovChain<f64>,
}
/// How a sweep over the nodes updates the policy.
#[derive(Clone, Copy, PartialEq)]
enum SweepMode {
    /// Takes the best distribution regardless of its gain.
    Initialize,
    /// Takes the best distribution if its score is positive and exceeds the current one.
    Improve,
    /// Like `Improve`, but scores by ordinary `f64` sums, which is faster, and adds each gain to
    /// the node's value so that its parents use it in the same sweep.
    GaussSeidel,
}

/// Returns the part of the gain that exceeds the errors of rounding and of the linear solve.
fn compute_significant_gain(advantage: Advantage) -> f64 {
    advantage.gain - advantage.error - RELATIVE_SOLVE_ERROR * advantage.solve_error_scale
}

impl<'a> PolicyIteration<'a> {
    pub fn new(folded: &'a FoldedGraph, termination: TerminationInfo) -> Self {
        Self {
            folded,
            termination,
            action_graph: termination
                .may_not_terminate
                .then(|| support_analysis::build_action_graph(folded)),
            support: SupportAnalysis::empty(folded),
            policy: vec![0.0; folded.num_node_actions()],
            values: NodeValues::new(vec![0.0; folded.num_nodes()]),
            pattern: SparsityPattern::new(JaggedArray::default(), termination),
            visits: Vec::new(),
        }
    }

    /// Selects the box and initialises the policy. All later calls must pass the same `domain`.
    pub fn set_domain(&mut self, domain: &BoxDomain, context: &SolveContext) -> Result<()> {
        self.visits.clear();
        self.support =
            SupportAnalysis::new(self.folded, self.action_graph.as_ref(), domain, context)?;
        self.policy.fill(0.0);
        if self.action_graph.is_some() {
            let is_outside_components = |id| !self.support.is_in_component(self.folded, id);
            let mut policy = std::mem::take(&mut self.policy);
            self.assign_progress_actions(
                domain,
                &self.support.progress_actions,
                &self.support.is_allowed,
                is_outside_components,
                &mut policy,
            );
            self.policy = policy;
        } else {
            self.sweep(domain, SweepMode::Initialize, |advantage| advantage.gain);
        }
        Ok(())
    }

    /// Finds the optimal policy to `f64` precision. Returns false if the value is unbounded or
    /// overflows.
    pub fn solve(&mut self, domain: &BoxDomain, context: &SolveContext) -> Result<bool> {
        let mut previous_sum = f64::NEG_INFINITY;
        loop {
            context.check_stopped()?;
            let PolicyChain { children, mut chain } =
                self.build_chain(|id| self.compute_expectation(id, self.folded.node(id).constants));
            self.update_pattern(children);
            let has_closed_class = chain.add_exits_to_closed_classes(&self.pattern).is_some();
            if has_closed_class {
                // The visit counts must show the cycle even if the initial node does not reach it.
                chain.initial_probabilities.fill(1.0);
            }
            let solution = self.pattern.solve(&chain, context)?;
            self.visits = solution.visits;
            let sum: f64 = solution.values.iter().sum();
            if has_closed_class || sum.is_nan() || sum.abs() >= -EXCLUDED_SCORE {
                return Ok(false);
            }
            self.values = NodeValues::new(solution.values);
            // If the values no longer increase, the last policy changes were due to numerical
            // error.
            if sum <= std::mem::replace(&mut previous_sum, sum)
                || !self.improve_significantly(domain)
            {
                return Ok(true);
            }
        }
    }

    fn improve_significantly(&mut self, domain: &BoxDomain) -> bool {
        self.folded.size() >= MIN_GAUSS_SEIDEL_SIZE
            && self.sweep(domain, SweepMode::GaussSeidel, compute_significant_gain)
            || self.sweep(domain, SweepMode::Improve, compute_significant_gain)
    }

    /// Continues [`Self::solve`] in double-double precision. Returns false in the same cases.
    pub fn refine_values(&mut self, domain: &BoxDomain, context: &SolveContext) -> Result<bool> {
        let mut stable_iterations = 0;
        for _ in 0..MAX_CORRECTIONS {
            if !self.correct_values(|advantage| advantage.gain, context)? {
                return Ok(false);
            }
            stable_iterations = if self.improve_policy(domain, compute_significant_gain) {
                0
            } else {
                stable_iterations + 1
            };
            if stable_iterations
                == if self.termination.max_expected_length.is_finite() { 1 } else { 2 }
            {
                break;
            }
        }
        Ok(true)
    }

    /// Corrects the values so that the expected `score` under the policy is 0 at every node.
    /// Returns false in the same cases as [`Self::solve`].
    pub fn correct_values(
        &mut self,
        score: impl Fn(Advantage) -> f64,
        context: &SolveContext,
    ) -> Result<bool> {
        let scores = self.compute_scores(&self.values, score);
        let PolicyChain { children, mut chain } = self
            .build_chain(|id| self.compute_expectation(id, &scores[self.folded.action_range(id)]));
        self.update_pattern(children);
        for &id in self.live_nodes().iter().filter(|&&id| self.remains_in_component(id)) {
            chain.rewards[id as usize] = -self.values.high[id as usize];
        }
        if chain.add_exits_to_closed_classes(&self.pattern).is_some() {
            return Ok(false);
        }
        let corrections = self.pattern.approximate_values(&chain, context)?;
        let is_finite = corrections.iter().all(|correction| correction.abs() < -EXCLUDED_SCORE);
        if is_finite {
            self.values.add(&corrections);
        }
        Ok(is_finite)
    }

    /// Switches each node to the distribution with the highest expected `score`, if that is
    /// positive. Returns whether the policy changed.
    pub fn improve_policy(&mut self, domain: &BoxDomain, score: impl Fn(Advantage) -> f64) -> bool {
        self.sweep(domain, SweepMode::Improve, score)
    }

    /// Returns the `score` of each node action's advantage over `values`, or [`EXCLUDED_SCORE`] for
    /// an action that is not allowed.
    pub fn compute_scores(
        &self,
        values: &NodeValues,
        score: impl Fn(Advantage) -> f64,
    ) -> Vec<f64> {
        let mut scores = vec![EXCLUDED_SCORE; self.folded.num_node_actions()];
        let mut advantages = Vec::new();
        for &id in &self.support.members.entries {
            values.compute_advantages(
                self.folded,
                &self.support.representatives,
                id,
                &mut advantages,
            );
            for (node_action, &advantage) in self.folded.action_range(id).zip(&advantages) {
                scores[node_action] = if self.support.is_allowed[node_action] {
                    score(advantage)
                } else {
                    EXCLUDED_SCORE
                };
            }
        }
        scores
    }

    pub fn compute_advantages(&self) -> Vec<f64> {
        self.compute_scores(&self.values, |advantage| advantage.gain)
    }

    /// Returns the nodes that are reachable in the box and whose value is not minus infinity.
    pub fn live_nodes(&self) -> &[u32] {
        &self.support.members.entries
    }

    /// Returns whether an episode can begin at a node whose value is minus infinity.
    pub fn has_infinite_initial_cost(&self) -> bool {
        let mut root_terms = self.folded.root.terms.iter().filter(|term| term.weight > 0.0);
        root_terms.any(|term| {
            !self.support.is_allowed[self.folded.action_range(term.child)].contains(&true)
        })
    }

    /// Returns whether `values` is negative in some end component, where remaining yields 0.
    pub fn undervalues_end_component(&self, values: &NodeValues) -> bool {
        let is_negative =
            |id: u32| values.high[self.support.representatives[id as usize] as usize] < 0.0;
        self.live_nodes()
            .iter()
            .any(|&id| is_negative(id) && self.support.is_in_component(self.folded, id))
    }

    /// Returns the node that stores the value of node `id`.
    pub fn get_representative(&self, id: u32) -> usize {
        self.support.representatives[id as usize] as usize
    }

    /// Returns the utility under `values`, with its rounding error bound.
    pub fn compute_initial_value(&self, values: &NodeValues) -> InitialValue {
        values.compute_initial_value(self.folded, &self.support.representatives)
    }

    /// Returns the expected visit count of the representative of node `id` under the last evaluated
    /// policy, or 1 if no policy has been evaluated.
    pub fn get_visits(&self, id: u32) -> f64 {
        self.visits.get(self.support.representatives[id as usize] as usize).copied().unwrap_or(1.0)
    }

    /// Returns the approximate number of multiplications in the last solve.
    pub fn estimate_work(&self) -> usize {
        4 * (self.folded.size() + self.pattern.children.entries.len())
    }

    /// Returns the probability of each node action. Nodes in an end component move towards its exit
    /// action if it has one, and otherwise remain inside it.
    pub fn extract_policy(&self, domain: &BoxDomain) -> Vec<f64> {
        let Self { folded, support, .. } = self;
        let mut policy = self.policy.clone();
        let mut exit_routes = vec![None; folded.num_nodes()];
        let mut is_enabled = support.is_internal.clone();
        if let Some(action_graph) = &self.action_graph {
            let exit_actions =
                (0..is_enabled.len()).filter(|&node_action| self.policy[node_action] > 0.0);
            exit_routes = find_progress_actions(action_graph, &support.is_internal, exit_actions);
            exit_routes
                .iter()
                .flatten()
                .for_each(|&node_action| is_enabled[node_action as usize] = true);
        }
        let needs_distribution = |id| {
            support.is_in_component(folded, id)
                || !support.is_allowed[folded.action_range(id)].contains(&true)
        };
        self.assign_progress_actions(
            domain,
            &exit_routes,
            &is_enabled,
            needs_distribution,
            &mut policy,
        );
        policy
    }

    /// Gives each node that `is_selected` the distribution in `domain` that puts the most
    /// probability on its progress action, and then on the actions for which `is_enabled` holds.
    fn assign_progress_actions(
        &self,
        domain: &BoxDomain,
        progress_actions: &[Option<u32>],
        is_enabled: &[bool],
        is_selected: impl Fn(u32) -> bool,
        policy: &mut [f64],
    ) {
        let mut priorities = Vec::new();
        for id in (0..self.folded.num_nodes() as u32).filter(|&id| is_selected(id)) {
            let get_priority = |node_action: usize| {
                f64::from(is_enabled[node_action])
                    + f64::from(progress_actions[id as usize] == Some(node_action as u32))
            };
            priorities.clear();
            priorities.extend(self.folded.action_range(id).map(get_priority));
            domain.maximize(
                self.folded.node(id).infoset,
                &priorities,
                &mut policy[self.folded.action_range(id)],
            );
        }
    }

    /// Returns whether node `id` represents an end component that takes no exit action.
    fn remains_in_component(&self, id: u32) -> bool {
        let members = self.support.members.row(id as usize);
        let mut node_actions = members.iter().flat_map(|&member| self.folded.action_range(member));
        !members.is_empty() && node_actions.all(|node_action| self.policy[node_action] == 0.0)
    }

    /// Returns the expectation of `action_values` under the policy at node `id`.
    fn compute_expectation(&self, id: u32, action_values: &[f64]) -> f64 {
        self.policy[self.folded.action_range(id)]
            .iter()
            .zip(action_values)
            .map(|(x, value)| x * value)
            .sum()
    }

    /// Runs one policy improvement sweep over the representatives. Returns whether the policy
    /// changed.
    fn sweep(
        &mut self,
        domain: &BoxDomain,
        mode: SweepMode,
        score: impl Fn(Advantage) -> f64,
    ) -> bool {
        let Self { folded, support, .. } = self;
        let node_count = folded.num_nodes();
        let mut changed = false;
        let mut advantages = Vec::new();
        let mut scores = Vec::new();
        let mut best_distribution = Vec::new();
        for representative in 0..node_count {
            let members = support.members.row(representative);
            let Some(&first_member) = members.first() else { continue };
            let node_actions = || members.iter().flat_map(|&id| folded.action_range(id));
            scores.clear();
            for &id in members {
                let first_score = scores.len();
                if mode == SweepMode::GaussSeidel {
                    self.values.append_fast_gains(
                        folded,
                        &support.representatives,
                        id,
                        &mut scores,
                    );
                } else {
                    self.values.compute_advantages(
                        folded,
                        &support.representatives,
                        id,
                        &mut advantages,
                    );
                    scores.extend(advantages.iter().map(|&advantage| score(advantage)));
                }
                for (node_action, score) in folded.action_range(id).zip(&mut scores[first_score..])
                {
                    *score = if support.is_allowed[node_action] && !support.is_internal[node_action]
                    {
                        *score
                    } else {
                        EXCLUDED_SCORE
                    };
                }
            }
            best_distribution.clear();
            best_distribution.resize(scores.len(), 0.0);
            let mut current_score: f64 = node_actions()
                .zip(&scores)
                .map(|(node_action, score)| self.policy[node_action] * score)
                .sum();
            let gain = if support.is_in_component(folded, first_member) {
                let stay_score = -self.values.high[representative];
                current_score = if node_actions().any(|node_action| self.policy[node_action] > 0.0)
                {
                    current_score
                } else {
                    stay_score
                };
                let exit_action =
                    (0..scores.len()).max_by(|&a, &b| scores[a].total_cmp(&scores[b]));
                let exit_action =
                    exit_action.filter(|&exit_action| scores[exit_action] > stay_score);
                exit_action
                    .inspect(|&exit_action| best_distribution[exit_action] = 1.0)
                    .map_or(stay_score, |exit_action| scores[exit_action])
            } else {
                domain.maximize(folded.node(first_member).infoset, &scores, &mut best_distribution)
            };
            if mode == SweepMode::Initialize || gain > 0.0 && gain > current_score {
                node_actions()
                    .zip(&best_distribution)
                    .for_each(|(node_action, &x)| self.policy[node_action] = x);
                changed = true;
            }
            if mode == SweepMode::GaussSeidel && gain > 0.0 {
                self.values.high[representative] += gain;
            }
        }
        changed
    }

    /// Builds the Markov chain that the policy induces on the representatives. Each member node
    /// adds `get_reward(id)` to its representative's reward.
    fn build_chain(&self, get_reward: impl Fn(u32) -> f64) -> PolicyChain {
        let Self { folded, support, .. } = self;
        let node_count = folded.num_nodes();
        let mut children = JaggedArray::default();
        let mut chain =
            MarkovChain { initial_probabilities: vec![0.0; node_count], ..MarkovChain::default() };
        let get_representative = |child: u32| support.representatives[child as usize];
        folded.root.terms.iter().for_each(|term| {
            chain.initial_probabilities[get_representative(term.child) as usize] += term.weight
        });
        let mut row = Vec::new();
        for representative in 0..node_count {
            let mut exit_probability = 0.0;
            let mut has_action = false;
            for &id in support.members.row(representative) {
                let x = &self.policy[folded.action_range(id)];
                exit_probability += x
                    .iter()
                    .zip(&folded.action_infos[folded.action_range(id)])
                    .map(|(x, info)| x * info.exit_probability)
                    .sum::<f64>();
                has_action |= x.iter().any(|&x| x > 0.0);
                for term in
                    folded.node(id).terms.iter().filter(|term| x[term.action as usize] > 0.0)
                {
                    row.push(get_representative(term.child));
                    chain.transition_probabilities.push(x[term.action as usize] * term.weight);
                }
            }
            children.push(row.drain(..));
            chain.exit_probabilities.push(if has_action { exit_probability } else { 1.0 });
            let reward = support.members.row(representative).iter().map(|&id| get_reward(id)).sum();
            chain.rewards.push(reward);
        }
        PolicyChain { children, chain }
    }

    fn update_pattern(&mut self, children: JaggedArray<u32>) {
        if children != self.pattern.children {
            self.pattern = SparsityPattern::new(children, self.termination);
        }
    }
}
