//! The augmented Lagrangian method with restarts, one round at a time.
//!
//! Each search begins at a warm start if the caller has one, and otherwise where the restart policy says.
//! The best strategy of each round is offered to an incumbent.

use super::augmented_lagrangian::{AugmentedLagrangian, WarmStart};
use super::incumbent::ConstrainedIncumbent;
use super::reward_circuits::ConstrainedProblem;
use crate::numerics::rng::Rng;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::search::restart::{RestartPolicy, RestartSettings};
use crate::{Result, SolveContext};

pub struct Multistart {
    rng: Rng,
    restart_policy: RestartPolicy,
    current_search: Option<AugmentedLagrangian>,
    pub finished_search_count: u64,
}

impl Multistart {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: Rng::new(seed),
            restart_policy: RestartPolicy::new(RestartSettings::WITHOUT_BASE),
            current_search: None,
            finished_search_count: 0,
        }
    }

    pub fn is_between_searches(&self) -> bool {
        self.current_search.is_none()
    }

    /// Runs one round. `take_warm_start` is called only if a new search begins.
    pub fn run_round(
        &mut self,
        problem: ConstrainedProblem,
        incumbent: &ConstrainedIncumbent<Vec<f64>>,
        take_warm_start: impl FnOnce() -> Option<WarmStart>,
        context: &SolveContext,
    ) -> Result<()> {
        if self.is_between_searches() {
            let start = take_warm_start().unwrap_or_else(|| {
                let best_entry = incumbent.get_best(1);
                let best_x = best_entry.as_ref().map(|entry| &entry.solution[..]);
                let starts = self.restart_policy.select_starts(best_x, &mut self.rng);
                starts.sample(problem.rewards.layout(), &mut self.rng).into()
            });
            self.current_search = AugmentedLagrangian::new(problem, start, context)
                .ignore_errors(&[ErrorKind::Inaccurate])?;
        }
        let Some(mut search) = self.current_search.take() else { return Ok(()) };
        let should_continue = search.run_round(problem, context);
        incumbent.offer(problem.objective, &search.best.to_column());
        if should_continue? {
            self.current_search = Some(search);
        } else {
            self.finished_search_count += 1;
        }
        Ok(())
    }
}
