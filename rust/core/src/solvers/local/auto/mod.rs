//! The default method, specific to irrs: iterated local search with projected L-BFGS.
//!
//! The input is a starting strategy, and the output is the best strategy evaluated. A `warmup`
//! selects a basin of attraction, and L-BFGS converges in it. The `restart_loop` then perturbs the
//! best strategy and repeats, for as long as the `restart_schedule` allows.
//!
//! Each run has its own [`RestartLoop`]. This file serves the requests of a pack of runs with
//! shared passes.

mod convergence;
mod restart_loop;
mod restart_schedule;
mod warmup;

pub use convergence::ConvergenceTest;
pub use warmup::WarmupPhase;

use super::independent::Independent;
use super::regret_matching::RegretMatching;
use super::stepper::{BatchContext, BestIterate, LaneEvaluation, PackedGradient, Stepper};
use super::{Method, Start};
use crate::Result;
use crate::numerics::projection::project;
use crate::numerics::simd;
use crate::numerics::simd::{LANES, Mask, Number, Pack};
use restart_loop::{Request, RestartLoop};

pub struct Auto {
    runs: [RestartLoop; LANES],
    /// Regret matching occurs only in a run's first warm-up, so its state never needs a reset.
    regret_matching: Independent<Pack, RegretMatching<false, true>>,
    /// Scratch space for projecting the L-BFGS trial points.
    trial_points: Vec<Pack>,
}

impl Auto {
    /// Performs one step for each `active` run that is in an optimistic warm-up.
    fn step_optimistic_warmups(
        &mut self,
        batch_context: &BatchContext,
        active: [bool; LANES],
    ) -> Result<()> {
        let circuit = batch_context.circuit;
        let solve_mask =
            Pack(self.runs.each_ref().map(|run| run.needs_linear_solve(circuit).into()));
        let runs = self.runs.iter_mut().enumerate().filter(|&(lane, _)| active[lane]);
        let mut warmups: Vec<_> =
            runs.filter_map(|(lane, run)| Some((lane, run.optimistic_warmup_mut()?))).collect();
        let Some((_, first_warmup)) = warmups.first() else { return Ok(()) };
        // Unused lanes copy the first run, so that every lane holds a valid strategy.
        let mut x: Vec<Pack> =
            first_warmup.perturbed_strategy(circuit.layout()).map(|x| Pack([x; LANES])).collect();
        let mut optimism = Pack::ZERO;
        let mut warm_start = vec![Pack::ZERO; circuit.warm_start_len()];
        for (lane, warmup) in &warmups {
            simd::set_lane(&mut x, *lane, warmup.perturbed_strategy(circuit.layout()));
            simd::set_lane(&mut warm_start, *lane, warmup.warm_start.iter().copied());
            optimism.0[*lane] = warmup.optimism();
        }
        let solve_mask = solve_mask * Pack(active.map(f64::from));
        let gradient = circuit.compute_optimistic_gradient(
            &x,
            optimism,
            &mut warm_start,
            solve_mask,
            batch_context.context,
        )?;
        for (lane, warmup) in &mut warmups {
            warmup.warm_start = simd::get_lane(&warm_start, *lane).collect();
            warmup.step(circuit.layout(), &simd::get_lane(&gradient, *lane).collect::<Vec<_>>());
        }
        Ok(())
    }
}

impl Stepper for Auto {
    type Pack = Pack;

    const IS_OBSERVE_TIMED: bool = true;

    fn new(settings: &[Method], starts: &[&Start], x: &[Pack]) -> Self {
        Self {
            runs: std::array::from_fn(|lane| RestartLoop::new(starts[lane])),
            regret_matching: Independent::new(settings, starts, x),
            trial_points: Vec::new(),
        }
    }

    #[inline(always)]
    fn advance(
        &mut self,
        batch_context: &BatchContext,
        active: Mask,
        gradient: &PackedGradient,
        x: &mut [Pack],
    ) -> Result<Mask> {
        let requests: [_; LANES] =
            std::array::from_fn(|lane| active[lane].then(|| self.runs[lane].next_request()));
        if requests.contains(&Some(Request::RegretMatchingStep)) {
            self.regret_matching.advance(batch_context, active, gradient, x)?;
        }
        if requests.contains(&Some(Request::Project)) {
            let trial_points = &mut self.trial_points;
            x.clone_into(trial_points);
            let projected_lanes =
                (0..LANES).filter(|&lane| requests[lane] == Some(Request::Project));
            projected_lanes
                .clone()
                .for_each(|lane| simd::set_lane(trial_points, lane, self.runs[lane].trial_point()));
            for actions in batch_context.circuit.layout().ranges() {
                project(&mut trial_points[actions]);
            }
            projected_lanes
                .for_each(|lane| simd::set_lane(x, lane, simd::get_lane(trial_points, lane)));
        }
        for lane in (0..LANES).filter(|&lane| requests[lane] == Some(Request::Evaluate)) {
            simd::set_lane(x, lane, self.runs[lane].take_initial_strategy());
        }
        self.step_optimistic_warmups(
            batch_context,
            requests.map(|request| request == Some(Request::OptimisticStep)),
        )?;
        Ok(std::array::from_fn(|lane| {
            active[lane] && requests[lane] != Some(Request::OptimisticStep)
        }))
    }

    fn observe(
        &mut self,
        batch_context: &BatchContext,
        lane: usize,
        evaluation: Option<LaneEvaluation>,
    ) -> BestIterate {
        self.runs[lane].observe(batch_context, evaluation)
    }

    fn get_best_strategy(&self, lane: usize) -> Option<Vec<f64>> {
        Some(self.runs[lane].get_best_strategy().to_vec())
    }

    fn transfer_lane(&mut self, lane: usize, other: &mut Self, other_lane: usize) {
        self.regret_matching.transfer_lane(lane, &mut other.regret_matching, other_lane);
        std::mem::swap(&mut self.runs[lane], &mut other.runs[other_lane]);
    }
}
