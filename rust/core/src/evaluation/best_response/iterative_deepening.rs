//! Computes the best response value by searches with growing work limits, and bounds its rounding
//! error.
//!
//! **Rounding.** A search's result is a sum over paths of a reward times non-negative weights, and
//! no response has a larger such sum. A term passes through at most `depth` belief updates or
//! levels of the QMDP bounds. In each, it is rounded once for each term of that update or action of
//! that node, and as often again in the sums over a belief and over the child histories. The
//! transposition table may change its probability by `2^IGNORED_BITS` roundings. The fixed side's
//! probabilities may also miss a sum of 1 by one rounding each. That gives the count in
//! [`Responder::compute_error_bound`]. The magnitude is the root's QMDP bound with every reward
//! replaced by its absolute value.

use rayon::prelude::*;

use super::depth_first_search::{ExploredAction, HistorySearch, SearchLimits};
use super::shared_state::Responder;
use super::transposition_table::IGNORED_BITS;
use crate::SolveContext;
use crate::numerics::rng::Rng;
use crate::numerics::rounding::RoundingSite;
use crate::runtime::context::Progress;

/// The term limit of the first round, which uses one thread. Each further round uses all threads
/// and multiplies the limit by `TERM_GROWTH_FACTOR`.
const INITIAL_MAX_TERMS: usize = 2_000_000;
const TERM_GROWTH_FACTOR: usize = 3;
/// If a search reaches its term limit, coarser searches share that limit divided by this number.
const COARSE_TERM_DIVISOR: usize = 4;
/// The coarser searches skip histories whose reach is below a threshold, which starts at
/// `INITIAL_MIN_REACH` and is multiplied by `MIN_REACH_FACTOR` after each search.
const INITIAL_MIN_REACH: f64 = 1e-2;
const MIN_REACH_FACTOR: f64 = 0.2;

#[derive(Clone, Debug)]
pub struct BestResponseValue {
    /// An upper bound on the responder's value, up to rounding.
    pub value: f64,
    /// `value` plus its rounding error bound, which holds in exact arithmetic.
    pub upper_bound: f64,
    /// Whether some response attains `value`.
    pub is_exact: bool,
    pub explored_actions: Vec<ExploredAction>,
}

/// The result of [`Responder::run_searches`].
struct SearchResult {
    /// The lowest upper bound that a search returned.
    value: f64,
    is_exact: bool,
    /// The largest number of terms in one belief update.
    max_step_terms: usize,
}

impl Responder<'_> {
    /// Returns the rounding error bound of a search whose largest belief update had
    /// `max_step_terms` terms.
    fn compute_error_bound(&self, max_step_terms: usize) -> f64 {
        let roundings_per_step =
            4 * max_step_terms.max(self.game.max_arity()) + (2 << IGNORED_BITS);
        RoundingSite::HistorySearch
            .error_bound((self.game.depth() + 1) * roundings_per_step, self.root_magnitude)
            + RoundingSite::Underflow.error_bound(1, 1e-164)
    }

    /// Runs one search with `max_terms`, followed by coarser searches unless its value is exact.
    fn run_searches<'w>(
        &'w self,
        search: &mut HistorySearch<'w>,
        max_terms: usize,
        context: &SolveContext,
    ) -> SearchResult {
        let mut limits = SearchLimits { min_reach: 0.0, max_terms };
        let mut belief_value = search.compute_value(&[self.initial_node()], limits, context);
        limits = SearchLimits {
            min_reach: INITIAL_MIN_REACH,
            max_terms: max_terms + max_terms / COARSE_TERM_DIVISOR,
        };
        let mut min_value = belief_value.value;
        while !belief_value.is_exact
            && search.term_count < limits.max_terms
            && !context.is_stopped()
        {
            belief_value = search.compute_value(&[self.initial_node()], limits, context);
            min_value = min_value.min(belief_value.value);
            limits.min_reach *= MIN_REACH_FACTOR;
        }
        SearchResult {
            value: min_value,
            is_exact: belief_value.is_exact,
            max_step_terms: search.max_step_terms,
        }
    }

    /// Searches about `max_terms` terms on one thread, so the result does not depend on the
    /// machine. Records the actions expanded at histories whose reach is at least
    /// `min_recorded_reach`.
    pub fn compute_value_with_work_limit(
        &self,
        max_terms: usize,
        min_recorded_reach: f64,
        context: &SolveContext,
    ) -> BestResponseValue {
        let mut search = HistorySearch::new(self);
        search.min_recorded_reach = min_recorded_reach;
        let SearchResult { value, is_exact, max_step_terms } =
            self.run_searches(&mut search, max_terms, context);
        let upper_bound = value + self.compute_error_bound(max_step_terms);
        BestResponseValue {
            value,
            upper_bound,
            is_exact,
            explored_actions: search.explored_actions,
        }
    }

    /// Searches until the value is exact or `context` stops. The threads visit histories in
    /// different orders, and share results through the transposition table.
    pub fn compute_value(&self, context: &SolveContext) -> BestResponseValue {
        let (mut value, mut is_exact, mut max_step_terms) = (f64::INFINITY, false, 0);
        let (mut max_terms, mut thread_count) = (INITIAL_MAX_TERMS, 1);
        while value == f64::INFINITY || !is_exact && !context.is_stopped() {
            let shared_context = &context.with_local_cancellation();
            let run_thread = |thread_index: usize| {
                let mut search = HistorySearch::new(self);
                search.shuffle_rng =
                    (thread_index > 0).then(|| Rng::new((max_terms + thread_index) as u64));
                let result = self.run_searches(&mut search, max_terms, shared_context);
                result.is_exact.then(|| shared_context.cancel());
                result
            };
            let results: Vec<_> = (0..thread_count).into_par_iter().map(run_thread).collect();
            for result in results {
                value = value.min(result.value);
                is_exact |= result.is_exact;
                max_step_terms = max_step_terms.max(result.max_step_terms);
            }
            context.report_progress(Progress {
                completed_count: max_terms as u64,
                ..Progress::default()
            });
            max_terms = max_terms.saturating_mul(TERM_GROWTH_FACTOR).min(usize::MAX / 4);
            thread_count = rayon::current_num_threads();
        }
        BestResponseValue {
            value,
            upper_bound: value + self.compute_error_bound(max_step_terms),
            is_exact,
            explored_actions: Vec::new(),
        }
    }
}
