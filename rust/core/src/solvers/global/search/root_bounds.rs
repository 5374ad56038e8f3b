//! Runs the infoset-chain bound or the Lagrangian bound, which hold over all strategies, as a
//! search task.
//!
//! Each bound comes from an optimiser whose result improves with its iteration count, so the task
//! restarts it with geometrically more iterations. The task has a low priority until its bound is
//! below that of branch and bound, and finishes when the bound stops improving.

use std::time::Instant;

use super::state::GlobalSearchState;
use crate::evaluation::relaxation::annotated::AnnotatedGraph;
use crate::search::scheduler::SearchTask;
use crate::solvers::global::bounds::FoldedProblem;
use crate::solvers::global::bounds::infoset_chain::InfosetChainBound;
use crate::solvers::global::bounds::lagrangian::LagrangianBound;
use crate::{Result, SolveContext};

/// Problems with more coefficients skip these bounds.
const MAX_PROBLEM_SIZE: usize = 4_000_000;
const INITIAL_ITERATION_COUNT: usize = 12;
const ITERATION_GROWTH_FACTOR: usize = 3;
/// A run with fewer iterations is too short to show that the bound has stopped improving.
const MIN_ITERATIONS_BEFORE_STOP: usize = 100;
/// A longer run must close this fraction of the optimality gap for the task to continue.
const MIN_GAP_REDUCTION: f64 = 0.02;
/// The task's priority multiplier while its bound is the best.
const BEST_BOUND_PRIORITY: f64 = 12.0;

enum RootBound<'a> {
    InfosetChain(InfosetChainBound<'a>),
    Lagrangian(LagrangianBound<'a>),
}

pub struct RootBoundSearch<'a> {
    state: &'a GlobalSearchState<'a>,
    root_bound: RootBound<'a>,
    /// The multiplications in one iteration.
    work_per_iteration: f64,
    /// The measured duration of one iteration, or 0 before the first run.
    seconds_per_iteration: f64,
    /// The iteration count of the last run, or 0 before the first run.
    iteration_count: usize,
    has_best_bound: bool,
    is_finished: bool,
}

fn get_relaxed_graph<'a>(state: &GlobalSearchState<'a>) -> Option<&'a AnnotatedGraph> {
    let FoldedProblem::Acyclic(acyclic) = &state.bounds.folded_problem else { return None };
    Some(acyclic.relaxed_graph())
        .filter(|relaxed_graph| relaxed_graph.folded.size() <= MAX_PROBLEM_SIZE)
}

impl<'a> RootBoundSearch<'a> {
    /// Returns the task for the infoset-chain bound, or `None` if that bound does not apply.
    pub fn for_infoset_chains(state: &'a GlobalSearchState<'a>) -> Option<Self> {
        let chain_bound = InfosetChainBound::new(get_relaxed_graph(state)?)?;
        Some(Self::new(state, chain_bound.work_per_iteration, RootBound::InfosetChain(chain_bound)))
    }

    /// Returns the task for the Lagrangian bound, or `None` if that bound does not apply.
    pub fn for_lagrangian(state: &'a GlobalSearchState<'a>) -> Option<Self> {
        let lagrangian = LagrangianBound::new(get_relaxed_graph(state)?, &state.bounds.layout)?;
        Some(Self::new(state, lagrangian.estimate_work(), RootBound::Lagrangian(lagrangian)))
    }

    fn new(
        state: &'a GlobalSearchState<'a>,
        work_per_iteration: f64,
        root_bound: RootBound<'a>,
    ) -> Self {
        Self {
            state,
            root_bound,
            work_per_iteration,
            seconds_per_iteration: 0.0,
            iteration_count: 0,
            has_best_bound: false,
            is_finished: false,
        }
    }

    fn next_iteration_count(&self) -> usize {
        INITIAL_ITERATION_COUNT.max(ITERATION_GROWTH_FACTOR * self.iteration_count)
    }
}

impl SearchTask for RootBoundSearch<'_> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        // Near the deadline the iteration count is capped, but must exceed 1.5 times the previous
        // one.
        let iteration_count = self
            .next_iteration_count()
            .min((0.8 * context.remaining_seconds() / self.seconds_per_iteration) as usize);
        if 2 * iteration_count <= 3 * self.iteration_count {
            self.is_finished = true;
            return Ok(0.0);
        }
        let start_time = Instant::now();
        let bound = match &self.root_bound {
            RootBound::InfosetChain(chain_bound) => {
                chain_bound.compute_bound(iteration_count, context)
            }
            RootBound::Lagrangian(lagrangian) => lagrangian.compute_bound(iteration_count, context),
        };
        let (previous_bound, bound) = (self.state.bound(), bound.unwrap_or(f64::INFINITY));
        self.state.incumbent.tighten_upper_bound(bound);
        (self.iteration_count, self.seconds_per_iteration) =
            (iteration_count, start_time.elapsed().as_secs_f64() / iteration_count as f64);
        self.has_best_bound = previous_bound - bound
            > MIN_GAP_REDUCTION * (previous_bound - self.state.incumbent.value());
        self.is_finished = !self.has_best_bound && iteration_count >= MIN_ITERATIONS_BEFORE_STOP;
        Ok(iteration_count as f64 * self.work_per_iteration)
    }

    fn estimate_next_work(&self) -> Option<f64> {
        (!self.is_finished).then(|| self.next_iteration_count() as f64 * self.work_per_iteration)
    }

    fn priority_multiplier(&self, _: bool) -> f64 {
        if self.has_best_bound { BEST_BOUND_PRIORITY } else { 1.0 }
    }

    fn thread_count(&self) -> usize {
        if self.has_best_bound && matches!(self.root_bound, RootBound::InfosetChain(_)) {
            rayon::current_num_threads()
        } else {
            1
        }
    }
}
