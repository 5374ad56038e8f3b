//! Hooke and Jeeves's pattern search for the Lagrange multipliers that give the lowest upper bound.
//!
//! Column generation converges to the multipliers that suit the controllers in the pool. While the oracle's own
//! optimality gap is wide, other multipliers give a lower bound. This search changes one multiplier at a time,
//! and asks the oracle for a bound alone. Its outputs are dual certificates for the pool.

use super::frontier_search::FrontierSearch;
use crate::runtime::context::lock;
use crate::search::column_generation::PricingRequest;
use crate::search::scheduler::SearchTask;
use crate::solvers::constrained::objective::DualCertificate;
use crate::{Result, SolveContext};

const INITIAL_TIMEOUT_SECONDS: f64 = 0.05;
/// The timeout grows by this factor after a round that does not move the center.
const TIMEOUT_GROWTH: f64 = 3.0;
/// One call to the oracle takes at most this fraction of the remaining time.
const MAX_TIME_FRACTION: f64 = 0.8;
/// A round multiplies and divides each multiplier by the step factor.
const INITIAL_STEP_FACTOR: f64 = 1.5;
const MIN_STEP_FACTOR: f64 = 1.1;

struct Trial {
    multipliers: Vec<f64>,
    /// The upper bound on the constrained problem that `multipliers` have given.
    bound: f64,
}

pub struct MultiplierPatternSearch<'a> {
    frontier: &'a FrontierSearch<'a>,
    /// The multipliers that this round has yet to try. All get the same timeout.
    pending_multipliers: Vec<Vec<f64>>,
    /// The best trial of this round.
    best_trial: Option<Trial>,
    center: Vec<f64>,
    step_factor: f64,
    timeout: f64,
}

impl<'a> MultiplierPatternSearch<'a> {
    pub fn new(frontier: &'a FrontierSearch<'a>) -> Self {
        Self {
            frontier,
            pending_multipliers: Vec::new(),
            best_trial: None,
            center: Vec::new(),
            step_factor: INITIAL_STEP_FACTOR,
            timeout: INITIAL_TIMEOUT_SECONDS,
        }
    }

    /// Returns the multipliers of the lowest bound among those that weight the objective and some constraint.
    fn find_initial_center(&self) -> Option<Vec<f64>> {
        let (objective, master) = (&self.frontier.objective, lock(&self.frontier.pool.master));
        (master.certificates.iter())
            .filter(|DualCertificate { multipliers, .. }| {
                multipliers[0] > 0.0 && multipliers[1..].iter().any(|&multiplier| multiplier > 0.0)
            })
            .min_by(|a, b| objective.compute_bound(a).total_cmp(&objective.compute_bound(b)))
            .map(|certificate| certificate.multipliers.clone())
    }

    /// If the last round has not moved the center, the new round takes smaller steps with a longer timeout.
    fn start_round(&mut self) {
        let best_multipliers = self.best_trial.take().map(|trial| trial.multipliers);
        let Some(center) = best_multipliers.or_else(|| self.find_initial_center()) else { return };
        if center == self.center {
            self.step_factor = self.step_factor.sqrt().max(MIN_STEP_FACTOR);
            self.timeout *= TIMEOUT_GROWTH;
        }
        for j in (1..center.len()).filter(|&j| center[j] > 0.0) {
            for factor in [self.step_factor, 1.0 / self.step_factor] {
                let mut multipliers = center.clone();
                multipliers[j] *= factor;
                self.pending_multipliers.push(multipliers);
            }
        }
        self.pending_multipliers.push(center.clone());
        self.center = center;
    }
}

impl SearchTask for MultiplierPatternSearch<'_> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        if self.pending_multipliers.is_empty() {
            self.start_round();
        }
        let Some(multipliers) = self.pending_multipliers.pop() else { return Ok(0.0) };
        let FrontierSearch { pool, objective, incumbent, .. } = self.frontier;
        let lagrangian = objective.build_lagrangian(&pool.multi_reward, &multipliers, context)?;
        let timeout = self.timeout.min(MAX_TIME_FRACTION * context.remaining_seconds());
        let result =
            (pool.oracles.compute_bound)(PricingRequest::new(&lagrangian, timeout), context)?;
        let certificate = DualCertificate { multipliers, bound: result.answer.bound };
        let bound = objective.compute_bound(&certificate);
        incumbent.feasible.tighten_upper_bound(bound);
        if self.best_trial.as_ref().is_none_or(|trial| bound < trial.bound) {
            self.best_trial = Some(Trial { multipliers: certificate.multipliers.clone(), bound });
        }
        lock(&pool.master).certificates.push(certificate);
        Ok(0.0)
    }

    fn estimate_next_work(&self) -> Option<f64> {
        let is_useful = self.frontier.find_optimal_state_count().is_none()
            && lock(&self.frontier.pool.master).has_increased_timeout();
        let has_center = || !self.center.is_empty() || self.find_initial_center().is_some();
        (is_useful && has_center()).then_some(0.0)
    }
}
