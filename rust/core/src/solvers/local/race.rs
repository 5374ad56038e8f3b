//! Racing of hyperparameter settings, specific to irrs: the first setting for which more than half
//! of the runs converge wins, and the others are stopped.
//!
//! A setting cannot win before a run from the first half of its starts has converged. The second
//! half is therefore deferred until a run of the setting ends, so a slow setting costs only half
//! its runs.

use crate::search::run::{Run, RunStatus};

/// The fraction of the time limit after which no run is deferred, so that all runs have made
/// similar progress if the time limit stops them.
const DEFERRAL_TIME_FRACTION: f64 = 1.0 / 3.0;
/// The same fraction once a run has converged, when the race is likely to end soon.
const EXTENDED_DEFERRAL_TIME_FRACTION: f64 = 2.0 / 3.0;

pub struct Race {
    /// For each setting, whether the second half of its runs is deferred.
    has_deferred_runs: Vec<bool>,
    /// For each setting, the sorted iterations at which its runs converged.
    convergence_iterations: Vec<Vec<u64>>,
    start_count: usize,
    is_enabled: bool,
}

impl Race {
    /// Creates a race. Unless `is_enabled`, no run is deferred and no setting loses.
    pub fn new(setting_count: usize, start_count: usize, is_enabled: bool) -> Self {
        let is_enabled = is_enabled && setting_count > 1;
        Self {
            has_deferred_runs: vec![is_enabled; setting_count],
            convergence_iterations: vec![Vec::new(); setting_count],
            start_count,
            is_enabled,
        }
    }

    pub fn is_deferred(&self, run: &Run) -> bool {
        self.has_deferred_runs[run.setting_index] && run.start_index >= self.start_count.div_ceil(2)
    }

    /// Records the runs that have just finished. `elapsed_fraction` is relative to the time limit.
    pub fn record_finished(&mut self, finished_runs: &[Run], elapsed_fraction: f64) {
        for run in finished_runs {
            self.has_deferred_runs[run.setting_index] = false;
            if run.status == RunStatus::Converged {
                let iterations = &mut self.convergence_iterations[run.setting_index];
                iterations.insert(
                    iterations.partition_point(|&i| i < run.last.iteration),
                    run.last.iteration,
                );
            }
        }
        let has_converged_run =
            self.convergence_iterations.iter().any(|iterations| !iterations.is_empty());
        let max_fraction = match has_converged_run {
            true => EXTENDED_DEFERRAL_TIME_FRACTION,
            false => DEFERRAL_TIME_FRACTION,
        };
        if elapsed_fraction >= max_fraction {
            self.has_deferred_runs.fill(false);
        }
    }

    /// Returns for each setting whether it has lost, given that all runs that are not deferred have
    /// reached `iteration`.
    pub fn find_losers(&self, iteration: u64) -> Vec<bool> {
        let get_median_iteration = |iterations: &Vec<u64>| {
            iterations.get(self.start_count / 2).copied().unwrap_or(u64::MAX)
        };
        let winning_iteration =
            self.convergence_iterations.iter().map(get_median_iteration).min().unwrap_or(u64::MAX);
        let is_decided = self.is_enabled && winning_iteration <= iteration;
        self.convergence_iterations
            .iter()
            .map(|iterations| is_decided && get_median_iteration(iterations) > winning_iteration)
            .collect()
    }
}
