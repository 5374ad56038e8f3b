//! Values and expected visit counts of absorbing Markov chains that share a sparsity pattern.
//!
//! With transition matrix `A`, rewards `b` and initial distribution `s`, the values solve
//! `v = b + A v` and the visit counts solve `r = s + Aᵀ r`.
//!
//! `symbolic_factorization` selects the nodes that are cheap to eliminate, once per pattern.
//! `numeric_factorization` eliminates them for specific transition probabilities, and `gmres`
//! solves the remaining Schur complement, if any. If the result misses [`RELATIVE_TOLERANCE`], the
//! solve is repeated with a complete LU factorisation. `closed_classes` finds where an episode
//! never terminates.

mod closed_classes;
mod gmres;
mod numeric_factorization;
mod sparse;
mod symbolic_factorization;

pub use closed_classes::ClosedClasses;

use std::cell::RefCell;
use std::sync::OnceLock;

use crate::model::graph::TerminationInfo;
use crate::numerics::digraph::JaggedArray;
use crate::numerics::simd::{Isa, Number, max_abs};
use crate::{Result, SolveContext};
use numeric_factorization::{AccuracyTarget, FactorStorage, LuFactors};
use symbolic_factorization::SymbolicFactorization;

/// The maximum error of a value, relative to the expected sum of absolute rewards.
const RELATIVE_TOLERANCE: f64 = 1e-11;
/// The maximum expected episode length for GMRES. Beyond it, visit counts have too few correct
/// digits.
const MAX_ITERATIVE_EPISODE_LENGTH: f64 = 1e10;
/// The exit probability that is added to each node of a closed class to make the system
/// nonsingular. A node's visit count times this constant is then the probability of entering the
/// class, times the node's stationary probability.
pub const CLOSED_CLASS_EXIT_PROBABILITY: f64 = 1e-6;

/// The positions of a transition matrix's nonzero entries, with its cached symbolic factorisations.
#[derive(Debug)]
pub struct SparsityPattern {
    pub children: JaggedArray<u32>,
    pub termination_info: TerminationInfo,
    /// The factorisation with the lowest estimated cost, which may leave nodes to GMRES.
    partial_factorization: OnceLock<SymbolicFactorization>,
    /// The fallback, which eliminates all nodes if that is within the work limit.
    complete_factorization: OnceLock<SymbolicFactorization>,
}

/// One Markov chain per SIMD lane. Each node's transition and exit probabilities sum to 1.
#[derive(Clone, Default)]
pub struct MarkovChain<N> {
    /// The transition probability of each edge of `played` if that is set, and otherwise of the
    /// pattern.
    pub transition_probabilities: Vec<N>,
    /// For each node, the subset of the pattern's children that the chain uses.
    pub active_children: Option<JaggedArray<u32>>,
    /// For each node, the probability that the episode terminates there.
    pub exit_probabilities: Vec<N>,
    /// For each node, the probability that the episode starts there.
    pub initial_probabilities: Vec<N>,
    /// For each node, the expected immediate reward.
    pub rewards: Vec<N>,
    /// Buffers that are reused, because allocating LU factors costs as much as computing them.
    pub factor_storage: RefCell<FactorStorage<N>>,
}

/// The values and visit counts of a [`MarkovChain`], by node.
pub struct ChainSolution<N> {
    /// The expected total reward, where rewards in closed classes count as 0.
    pub values: Vec<N>,
    /// The expected visit counts. For nodes in a closed class, see [`CLOSED_CLASS_EXIT_PROBABILITY`].
    pub visits: Vec<N>,
    /// A bound on the error of the initial distribution's value. Infinite in lanes where the solve
    /// failed.
    pub error: N,
}

impl<N: Number> MarkovChain<N> {
    fn children<'a>(&'a self, pattern: &'a SparsityPattern) -> &'a JaggedArray<u32> {
        self.active_children.as_ref().unwrap_or(&pattern.children)
    }

    /// Gives each node of a closed class the exit probability [`CLOSED_CLASS_EXIT_PROBABILITY`] and the reward 0.
    /// Returns the classes, or `None` if there are none.
    pub fn add_exits_to_closed_classes(
        &mut self,
        pattern: &SparsityPattern,
    ) -> Option<ClosedClasses<N>> {
        if !pattern.termination_info.may_not_terminate {
            return None;
        }
        let classes = ClosedClasses::find(
            self.children(pattern),
            &self.transition_probabilities,
            &self.exit_probabilities,
            &self.rewards,
        )?;
        for (node, &is_closed) in classes.is_in_closed_class.iter().enumerate() {
            self.exit_probabilities[node] += is_closed * N::splat(CLOSED_CLASS_EXIT_PROBABILITY);
            self.rewards[node] =
                is_closed.select_if_greater(N::default(), N::default(), self.rewards[node]);
        }
        Some(classes)
    }

    /// Returns whether every node that is reachable in `lane` has the reward 0.
    fn has_only_zero_rewards(&self, pattern: &SparsityPattern, lane: usize) -> bool {
        let is_reachable = closed_classes::find_reachable_nodes(
            self.children(pattern),
            &self.transition_probabilities,
            &self.initial_probabilities,
            lane,
        );
        let rewards = self.rewards.iter().map(|reward| reward.get(lane));
        rewards.zip(is_reachable).all(|(reward, is_reachable)| reward == 0.0 || !is_reachable)
    }
}

impl SparsityPattern {
    pub fn new(children: JaggedArray<u32>, termination_info: TerminationInfo) -> Self {
        Self {
            children,
            termination_info,
            partial_factorization: OnceLock::new(),
            complete_factorization: OnceLock::new(),
        }
    }

    /// Returns the complete or the partial symbolic factorisation, and computes it on first use.
    fn get_symbolic_factorization(
        &self,
        is_complete: bool,
        context: &SolveContext,
    ) -> Result<&SymbolicFactorization> {
        let (cache, episode_length) = match is_complete {
            true => (&self.complete_factorization, f64::INFINITY),
            false => (&self.partial_factorization, self.termination_info.typical_length),
        };
        if let Some(symbolic) = cache.get() {
            return Ok(symbolic);
        }
        let symbolic = SymbolicFactorization::new(&self.children, episode_length, context)?;
        Ok(cache.get_or_init(|| symbolic))
    }

    /// Returns the estimated multiplications of one solve. Computes the symbolic factorisation if
    /// necessary.
    pub fn estimate_solve_cost(&self, context: &SolveContext) -> Result<usize> {
        Ok(self.get_symbolic_factorization(false, context)?.solve_cost as usize)
    }

    /// Returns each node's value, without an error bound. `chain` must have no closed class.
    pub fn approximate_values<N: Number>(
        &self,
        chain: &MarkovChain<N>,
        context: &SolveContext,
    ) -> Result<Vec<N>> {
        let mut values = chain.rewards.clone();
        let symbolic = self.get_symbolic_factorization(false, context)?;
        self.factorize(symbolic, chain, context)?.solve_values(&mut values, None, context)?;
        Ok(values)
    }

    /// Returns each node's visit count, without an error bound. `chain` must have no closed class.
    pub fn approximate_visits<N: Number>(
        &self,
        chain: &MarkovChain<N>,
        context: &SolveContext,
    ) -> Result<Vec<N>> {
        let mut visits = chain.initial_probabilities.clone();
        let symbolic = self.get_symbolic_factorization(false, context)?;
        self.factorize(symbolic, chain, context)?.solve_visits(&mut visits, context)?;
        Ok(visits)
    }

    fn factorize<'a, N: Number>(
        &self,
        symbolic: &'a SymbolicFactorization,
        chain: &'a MarkovChain<N>,
        context: &SolveContext,
    ) -> Result<LuFactors<'a, N>> {
        Isa::selected().run(
            #[inline(always)]
            || {
                LuFactors::new(
                    symbolic,
                    chain.children(self),
                    &chain.transition_probabilities,
                    &chain.exit_probabilities,
                    &chain.factor_storage,
                    context,
                )
            },
        )
    }

    /// Returns the values and visit counts with an error bound. `chain` must have no closed class:
    /// see [`MarkovChain::add_exits_to_closed_classes`].
    pub fn solve<N: Number>(
        &self,
        chain: &MarkovChain<N>,
        context: &SolveContext,
    ) -> Result<ChainSolution<N>> {
        let partial = self.get_symbolic_factorization(false, context)?;
        let mut solution = self.factorize_and_solve(partial, chain, context)?;
        let has_failed =
            solution.error.select_if_greater(N::splat(f64::MAX), N::splat(1.0), N::default());
        if has_failed.nonzero_mask() == 0 || partial.is_complete() {
            return Ok(solution);
        }
        let complete = self.get_symbolic_factorization(true, context)?;
        if complete.is_complete() {
            let direct_solution = self.factorize_and_solve(complete, chain, context)?;
            let replace_failed_lanes = |(entry, replacement): (&mut N, N)| {
                *entry = has_failed.select_if_greater(N::default(), replacement, *entry);
            };
            solution.values.iter_mut().zip(direct_solution.values).for_each(replace_failed_lanes);
            solution.visits.iter_mut().zip(direct_solution.visits).for_each(replace_failed_lanes);
            replace_failed_lanes((&mut solution.error, direct_solution.error));
        }
        Ok(solution)
    }

    fn factorize_and_solve<N: Number>(
        &self,
        symbolic: &SymbolicFactorization,
        chain: &MarkovChain<N>,
        context: &SolveContext,
    ) -> Result<ChainSolution<N>> {
        let factors = self.factorize(symbolic, chain, context)?;
        Isa::selected().run(
            #[inline(always)]
            || self.solve_with_factors(symbolic, &factors, chain, context),
        )
    }

    #[inline(always)]
    fn solve_with_factors<N: Number>(
        &self,
        symbolic: &SymbolicFactorization,
        factors: &LuFactors<N>,
        chain: &MarkovChain<N>,
        context: &SolveContext,
    ) -> Result<ChainSolution<N>> {
        let zero = N::default();
        let infinity = N::splat(f64::INFINITY);
        let length_bound = match self.termination_info.max_expected_length {
            f64::INFINITY if !symbolic.is_complete() => factors.bound_episode_length(context)?,
            max_expected_length => N::splat(max_expected_length),
        };
        let length_bound = length_bound.select_if_greater(
            N::splat(MAX_ITERATIVE_EPISODE_LENGTH),
            infinity,
            length_bound,
        );
        let mut visits = chain.initial_probabilities.clone();
        let mut values = chain.rewards.clone();
        // Without a finite length bound in any lane, GMRES is slow and cannot certify its result.
        if !symbolic.is_complete() && !infinity.any_greater(length_bound) {
            return Ok(ChainSolution { values, visits, error: infinity });
        }
        factors.solve_visits(&mut visits, context)?;
        let mut expected_absolute_reward = zero;
        for (&visit_count, &reward) in visits.iter().zip(&chain.rewards) {
            expected_absolute_reward += visit_count * reward.max(zero - reward);
        }
        let node_count = visits.len() as f64;
        let relative_error = match symbolic.is_complete() {
            true => (64.0 + node_count) * f64::EPSILON,
            false => RELATIVE_TOLERANCE,
        };
        let error = expected_absolute_reward * N::splat(relative_error.min(RELATIVE_TOLERANCE));
        let target = AccuracyTarget { max_error: error, max_episode_length: length_bound };
        let mut has_converged = factors.solve_values(&mut values, Some(target), context)?;
        for lane in 0..N::LANES {
            // If all reachable rewards are 0, every GMRES vector was exactly 0 on the reachable
            // nodes.
            if has_converged.get(lane) == 0.0
                && expected_absolute_reward.get(lane) == 0.0
                && chain.has_only_zero_rewards(self, lane)
            {
                let is_length_finite =
                    infinity.select_if_greater(length_bound, N::splat(1.0), zero);
                has_converged.set(lane, is_length_finite.get(lane));
            }
        }
        let max_magnitude = max_abs(&values) * max_abs(&visits);
        let is_valid = infinity.select_if_greater(
            max_magnitude + error,
            has_converged * factors.has_valid_pivots,
            zero,
        );
        Ok(ChainSolution {
            values,
            visits,
            error: is_valid.select_if_greater(zero, error, infinity),
        })
    }
}
