//! A batch of runs that advance together, one per SIMD lane.
//!
//! A run does not depend on the other runs in its batch: lanes never interact, the packed, scalar
//! and pruned passes are bitwise identical, and partial evaluation depends only on the run's own
//! strategies. A lane whose run has finished is still computed, and its results are ignored.

use std::time::Instant;

use rayon::prelude::*;

use super::escape::compute_escape_strategy;
use super::lane::Lane;
use super::stepper::{BatchContext, BestIterate, LaneEvaluation, PackedGradient, Stepper};
use super::{Method, Start};
use crate::Result;
use crate::evaluation::{Evaluation, Pruner, ScalarEvaluation, Timed, Workspace};
use crate::numerics::simd;
use crate::numerics::simd::{Isa, LANES, MAX_LANES, Mask, Number};
use crate::runtime::heuristics::Heuristic;
use crate::search::run::{Run, RunStatus, TracePoint};

/// The maximum work of a pruned pass, as a fraction of a full pass.
const MAX_PRUNED_FRACTION: f64 = 0.8;
/// The minimum number of iterations for which a support must be stable before pruning. The callers
/// add a margin if several runs share a pass.
const MIN_STABLE_ITERATIONS: u32 = 3;
/// The time of an iteration with eight lanes, relative to one with four.
pub const EIGHT_LANE_COST_RATIO: f64 = 1.35;

pub struct Batch<S: Stepper> {
    stepper: S,
    lanes: [Option<Lane>; MAX_LANES],
    /// The most recently evaluated strategies, or the starts. The next three fields belong to them.
    x: Vec<S::Pack>,
    value: S::Pack,
    error: S::Pack,
    gradient: PackedGradient<S::Pack>,
    /// The pruner for the union of all lanes' supports.
    pruner: Pruner,
    pub iteration: u64,
    pub finished: Vec<Run>,
}

impl<S: Stepper> Batch<S> {
    /// Creates a batch from at most one pack of new `runs`, whose `x` is their starting strategy.
    pub fn new(runs: Vec<Run>, settings: &[Method], starts: &[Start]) -> Self {
        let get_run = |lane: usize| &runs[lane % runs.len()];
        let pack_action = |action| S::Pack::from_fn(|lane| get_run(lane).x[action]);
        let x: Vec<S::Pack> = (0..runs[0].x.len()).map(pack_action).collect();
        let get_setting_and_start =
            |run: &Run| (settings[run.setting_index], &starts[run.start_index]);
        let (settings, starts): (Vec<_>, Vec<_>) =
            (0..S::Pack::LANES).map(get_run).map(get_setting_and_start).unzip();
        let stepper = S::new(&settings, &starts, &x);
        let mut lanes = runs.into_iter().map(Lane::new);
        Self {
            stepper,
            lanes: std::array::from_fn(|_| lanes.next()),
            gradient: PackedGradient::default(),
            x,
            value: S::Pack::ZERO,
            error: S::Pack::ZERO,
            pruner: Pruner::default(),
            iteration: 0,
            finished: Vec::new(),
        }
    }

    pub fn runs(&self) -> impl Iterator<Item = &Run> {
        self.lanes.iter().flatten().map(|lane| &lane.run)
    }

    /// Performs one iteration of every run: a step along the last gradient, if there is one, and an
    /// evaluation. After an error the runs keep their previous strategies and cannot continue.
    pub fn iterate(
        &mut self,
        batch_context: &BatchContext,
        workspace: &mut Workspace<S::Pack>,
    ) -> Result<()> {
        let previous_x = batch_context.circuit.has_cycles().then(|| self.x.clone());
        self.try_iterate(batch_context, workspace)
            .inspect_err(|_| self.x = previous_x.unwrap_or_default())
    }

    fn try_iterate(
        &mut self,
        batch_context: &BatchContext,
        workspace: &mut Workspace<S::Pack>,
    ) -> Result<()> {
        let isa = Isa::selected();
        let start = Instant::now();
        let mut requested = self.lanes.each_ref().map(Option::is_some);
        if self.iteration > 0 {
            requested = isa.run_on::<S::Pack, _>(
                #[inline(always)]
                || self.stepper.advance(batch_context, requested, &self.gradient, &mut self.x),
            )?;
        }
        let step_seconds = start.elapsed().as_secs_f64()
            / if batch_context.is_single_run { 1.0 } else { S::Pack::LANES as f64 };
        let seconds = match batch_context.circuit.has_blocks() || batch_context.is_single_run {
            true => self.evaluate_separately(batch_context, requested, workspace)?,
            // The runs on a merged circuit tend to have similar supports, so they are pruned
            // together.
            false => self.evaluate_packed(batch_context, requested, workspace)?,
        };
        if batch_context.circuit.has_cycles() {
            self.compute_escape_strategies(batch_context);
        }
        let gap = isa.run_on::<S::Pack, _>(
            #[inline(always)]
            || self.gradient.compute_gaps(batch_context.circuit.layout(), &self.x),
        );
        self.iteration += 1;
        let is_last_iteration = self.iteration >= batch_context.criteria.max_iterations;
        let mut timer = S::IS_OBSERVE_TIMED.then(Instant::now);
        for lane in 0..S::Pack::LANES {
            let Some(Lane { run, .. }) = &mut self.lanes[lane] else { continue };
            let evaluation = LaneEvaluation {
                value: self.value.get(lane),
                gap: if self.value.get(lane) == f64::NEG_INFINITY {
                    f64::INFINITY
                } else {
                    gap.get(lane)
                },
                error: self.error.get(lane),
                lane,
                x: &self.x,
                gradient: &self.gradient,
            };
            let BestIterate { value, gap, error, converged, final_status } =
                self.stepper.observe(batch_context, lane, requested[lane].then_some(evaluation));
            let observe_seconds = timer.as_mut().map_or(0.0, restart_timer);
            let seconds = run.last.seconds + step_seconds + seconds[lane] + observe_seconds;
            run.record(TracePoint { iteration: self.iteration, seconds, value, gap });
            run.error = error;
            let status_at_limit = if converged { RunStatus::Converged } else { RunStatus::MaxIter };
            let final_status = final_status.filter(|_| batch_context.criteria.tolerance > 0.0);
            if let Some(status) = final_status.or(is_last_iteration.then_some(status_at_limit)) {
                self.finish_lane(lane, status);
            }
        }
        Ok(())
    }

    /// Computes an escape strategy for each lane whose value is minus infinity. A lane whose linear
    /// solve produced no finite result gets that value too, and keeps its infinite error.
    fn compute_escape_strategies(&mut self, batch_context: &BatchContext) {
        for lane in 0..S::Pack::LANES {
            let derivatives = || simd::get_lane(&self.gradient.entries, lane);
            let has_failed = self.error.get(lane).is_infinite()
                && !(self.value.get(lane) + derivatives().sum::<f64>()).is_finite();
            self.gradient.escape_strategies[lane] = None;
            if has_failed || self.value.get(lane) == f64::NEG_INFINITY {
                let x: Vec<_> = simd::get_lane(&self.x, lane).collect();
                let is_usable = |derivative: f64| !has_failed && derivative.is_finite();
                let derivatives: Vec<_> = derivatives()
                    .map(|derivative| if is_usable(derivative) { derivative } else { 0.0 })
                    .collect();
                self.gradient.escape_strategies[lane] =
                    Some(compute_escape_strategy(batch_context.circuit.layout(), &x, &derivatives));
                self.value.set(lane, f64::NEG_INFINITY);
                simd::set_lane(&mut self.gradient.entries, lane, std::iter::repeat(0.0));
            }
        }
    }

    /// Evaluates each `requested` lane with its polynomial or its pruned circuit, unless a packed
    /// pass is cheaper. Returns the seconds per lane.
    fn evaluate_separately(
        &mut self,
        batch_context: &BatchContext,
        requested: Mask,
        workspace: &mut Workspace<S::Pack>,
    ) -> Result<[f64; MAX_LANES]> {
        let is_last_iteration = self.iteration + 1 >= batch_context.criteria.max_iterations;
        let may_use_polynomial = requested.map(|is_requested| {
            is_requested
                && S::ALLOWS_PARTIAL_EVALUATION
                && batch_context.circuit.has_blocks()
                && !is_last_iteration
                && Heuristic::PartialEvaluation.is_enabled()
        });
        let mut results = self.map_lanes(batch_context, may_use_polynomial, |lane, x| {
            Ok(lane.evaluate_by_polynomial(batch_context, x))
        })?;
        let remaining = std::array::from_fn(|lane| requested[lane] && results[lane].is_none());
        let mut seconds = [0.0; MAX_LANES];
        self.gradient.entries.resize(self.x.len(), S::Pack::ZERO);
        if self.prefers_scalar_passes(batch_context, remaining) {
            let passes = self.map_lanes(batch_context, remaining, |lane, x| {
                lane.evaluate_by_circuit(batch_context, x).map(Some)
            })?;
            results
                .iter_mut()
                .zip(passes)
                .for_each(|(result, pass)| *result = result.take().or(pass));
        } else {
            seconds = self.evaluate_packed(batch_context, remaining, workspace)?;
        }
        for (lane, ScalarEvaluation { evaluation, gradient }) in
            results.into_iter().enumerate().filter_map(|(lane, result)| Some((lane, result?)))
        {
            self.value.set(lane, evaluation.value);
            self.error.set(lane, evaluation.error);
            seconds[lane] = evaluation.seconds;
            simd::set_lane(&mut self.gradient.entries, lane, gradient);
        }
        Ok(seconds)
    }

    /// Calls `evaluate` with each `requested` lane and its strategy, in parallel if the circuit is
    /// large.
    fn map_lanes(
        &mut self,
        batch_context: &BatchContext,
        requested: Mask,
        evaluate: impl Fn(&mut Lane, Vec<f64>) -> Result<Option<ScalarEvaluation>> + Sync,
    ) -> Result<Vec<Option<ScalarEvaluation>>> {
        let evaluate_lane = |(index, lane): (usize, &mut Option<Lane>)| match lane {
            Some(lane) if requested[index] => {
                evaluate(lane, simd::get_lane(&self.x, index).collect())
            }
            _ => Ok(None),
        };
        match batch_context.circuit.is_parallel() {
            true => self.lanes.par_iter_mut().enumerate().map(evaluate_lane).collect(),
            false => self.lanes.iter_mut().enumerate().map(evaluate_lane).collect(),
        }
    }

    /// Updates the lanes' pruners, and returns whether scalar passes are cheaper than a packed
    /// pass.
    ///
    /// A scalar pass over the full circuit costs more than half a four-lane pass, so at most one
    /// lane in four may be unpruned. The fewer runs remain, the larger each pruned circuit may be.
    fn prefers_scalar_passes(&mut self, batch_context: &BatchContext, requested: Mask) -> bool {
        let run_count = requested.iter().filter(|&&is_requested| is_requested).count();
        let pack_cost = if S::Pack::LANES > LANES { EIGHT_LANE_COST_RATIO } else { 1.0 };
        let max_fraction = batch_context
            .max_pruned_fraction
            .min(MAX_PRUNED_FRACTION * (pack_cost / run_count as f64).min(1.0));
        let min_stable_iterations = MIN_STABLE_ITERATIONS + run_count.min(LANES) as u32;
        let mut unpruned_count = 0;
        for (index, lane) in
            self.lanes.iter_mut().enumerate().filter(|&(index, _)| requested[index])
        {
            let Some(Lane { pruner, .. }) = lane else { continue };
            if S::HAS_MOMENTUM
                && batch_context.circuit.has_blocks()
                && Heuristic::MomentumLookahead.is_enabled()
            {
                pruner.predict_support(self.gradient.find_improving_actions(
                    batch_context.circuit.layout(),
                    &self.x,
                    index,
                ));
            }
            let support = simd::get_lane(&self.x, index).map(|x| x != 0.0);
            unpruned_count += usize::from(!pruner.update_support(
                batch_context.circuit,
                support,
                max_fraction,
                min_stable_iterations,
            ));
        }
        unpruned_count <= S::Pack::LANES / LANES
    }

    /// Evaluates the `requested` lanes in one packed pass. Returns the seconds per lane, which is
    /// the time of the pass divided by the number of lanes, whether or not all are in use.
    fn evaluate_packed(
        &mut self,
        batch_context: &BatchContext,
        requested: Mask,
        workspace: &mut Workspace<S::Pack>,
    ) -> Result<[f64; MAX_LANES]> {
        if !requested.contains(&true) {
            return Ok([0.0; MAX_LANES]);
        }
        let mut masked_x = Vec::new();
        let lane_mask = S::Pack::from_fn(|lane| requested[lane].into());
        let x = if batch_context.circuit.has_blocks() {
            // A lane of zeros reaches no node, so it does not prevent a block from being skipped.
            masked_x.extend(self.x.iter().map(|&x| x * lane_mask));
            &mut masked_x
        } else {
            let support = self.x.iter().map(
                #[inline(always)]
                |x| !simd::is_zero(&[x.select_if_greater(S::Pack::ZERO, lane_mask, S::Pack::ZERO)]),
            );
            Isa::selected().run_on::<S::Pack, _>(
                #[inline(always)]
                || {
                    self.pruner.update_support(
                        batch_context.circuit,
                        support,
                        batch_context.max_pruned_fraction.min(MAX_PRUNED_FRACTION),
                        MIN_STABLE_ITERATIONS + 2,
                    )
                },
            );
            &mut self.x
        };
        let Timed { result: circuit, seconds: build_seconds } =
            self.pruner.get_circuit(batch_context.circuit);
        let Evaluation { value, error, seconds } =
            circuit.evaluate(x, &mut self.gradient.entries, workspace, batch_context.context)?;
        (self.value, self.error) = (value, error);
        Ok(requested.map(|is_requested| {
            if is_requested { (build_seconds + seconds) / S::Pack::LANES as f64 } else { 0.0 }
        }))
    }

    fn finish_lane(&mut self, lane: usize, status: RunStatus) {
        let x = self
            .stepper
            .get_best_strategy(lane)
            .unwrap_or_else(|| simd::get_lane(&self.x, lane).collect());
        self.finished.extend(self.lanes[lane].take().map(|lane| lane.run.finish(x, status)));
    }

    /// Moves each run for which `get_status` returns a status to `finished`.
    pub fn finish_runs(&mut self, get_status: impl Fn(&Run) -> Option<RunStatus>) {
        for lane in 0..S::Pack::LANES {
            if let Some(status) = self.lanes[lane].as_ref().and_then(|lane| get_status(&lane.run)) {
                self.finish_lane(lane, status);
            }
        }
    }

    /// Fills free lanes with runs from `other`, which must be at the same iteration.
    pub fn fill_lanes_from(&mut self, other: &mut Self) {
        for target_lane in 0..S::Pack::LANES {
            let Some(source_lane) = other.lanes.iter().position(Option::is_some) else { return };
            if self.lanes[target_lane].is_none() {
                self.lanes[target_lane] = other.lanes[source_lane].take();
                simd::set_lane(&mut self.x, target_lane, simd::get_lane(&other.x, source_lane));
                let gradient = simd::get_lane(&other.gradient.entries, source_lane);
                simd::set_lane(&mut self.gradient.entries, target_lane, gradient);
                self.gradient.is_zero.fill(false);
                self.gradient.escape_strategies[target_lane] =
                    other.gradient.escape_strategies[source_lane].take();
                self.stepper.transfer_lane(target_lane, &mut other.stepper, source_lane);
            }
        }
    }
}

/// Returns the seconds since `timer`, and resets `timer` to the current time.
fn restart_timer(timer: &mut Instant) -> f64 {
    let previous_time = std::mem::replace(timer, Instant::now());
    (*timer - previous_time).as_secs_f64()
}
