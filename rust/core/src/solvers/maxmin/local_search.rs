//! One run against an adversary, without an upper bound: self-play, then smoothed L-BFGS in a double oracle loop.
//!
//! The input is a [`RunStart`], and the output is a [`Run`]. The run's gap is defined by a mixture `y` of
//! responses: the team's value against `y` minus its worst-case value, plus the team's deviation gap against `y`.
//! Both terms are 0 at a local optimum.

use std::sync::Arc;
use std::time::Instant;

use super::cfr::SelfPlay;
use super::double_oracle::{AdversaryModel, ModelResponse};
use super::game::ResponseMixture;
use super::smoothed_lbfgs::SmoothedAscent;
use super::worst_case_evaluator::{
    Evaluation, WorstCaseEvaluator, WorstCaseValue, add_grace_period,
};
use crate::numerics::layout::ValueAndGradient;
use crate::numerics::rng::Rng;
use crate::numerics::simd::add_multiple;
use crate::numerics::weighted::Weighted;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::search::mixture::make_pure_mixture;
use crate::search::run::{Run, RunStatus, StoppingCriteria, TracePoint};
use crate::{Error, Result, SolveContext};

/// The timeout of a best response: a constant, plus a multiple of the time of an easy solve.
const RESPONSE_BASE_SECONDS: f64 = 0.2;
const RESPONSE_TIME_MULTIPLE: f64 = 50.0;
/// A run ends after this many best responses that a timeout or rounding errors have left unproved.
const MAX_INEXACT_RESPONSES: u32 = 3;
/// Self-play as a warm-up gets the remaining iterations divided by this number.
const WARMUP_ITERATION_DIVISOR: u64 = 3;

pub struct RunStart {
    /// A strategy whose team part is the start.
    pub x: Vec<f64>,
    pub warms_up_with_self_play: bool,
    pub seed: u64,
}

struct LocalSearch<'a> {
    evaluator: &'a WorstCaseEvaluator<'a>,
    criteria: &'a StoppingCriteria,
    context: &'a SolveContext,
    start_time: Instant,
    /// A model for this run alone, so that the run does not depend on other runs.
    adversary: Arc<AdversaryModel>,
    iteration_count: u64,
    inexact_response_count: u32,
    /// The run holds the best strategy that has been evaluated.
    run: Run,
}

impl LocalSearch<'_> {
    fn compute_gap(
        &self,
        worst_case: &WorstCaseValue,
        responses: &ResponseMixture,
        context: &SolveContext,
    ) -> Result<f64> {
        let (game, x) = (&self.evaluator.game, &worst_case.x);
        let (mut mean_value, mut mean_gradient) = (0.0, vec![0.0; x.len()]);
        for Weighted { weight, item: y } in responses {
            let profile = game.adversary.replace_entries(x, y);
            let ValueAndGradient { value, gradient } =
                game.circuit.compute_value_and_gradient(&profile, context)?;
            mean_value += weight * value;
            add_multiple(&mut mean_gradient, *weight, &gradient);
        }
        game.adversary.sequences.actions().for_each(|action| mean_gradient[action] = 0.0);
        let gap = (mean_value - worst_case.value).max(0.0)
            + game.layout().compute_gap(x, mean_value, &mean_gradient);
        Ok(if worst_case.value.is_finite() { gap } else { f64::INFINITY })
    }

    /// Evaluates `x` and records it in the run. Its gap is defined by `responses`, or else by its best response.
    /// Returns whether the adversary model has gained a response.
    fn evaluate_and_record(
        &mut self,
        x: &[f64],
        responses: Option<ResponseMixture>,
    ) -> Result<bool> {
        let (evaluator, game, context) =
            (self.evaluator, &self.evaluator.game, &add_grace_period(self.context));
        let ModelResponse { profile, value: model_value } =
            self.adversary.compute_best_response(game, x, context)?;
        let timeout =
            RESPONSE_BASE_SECONDS + RESPONSE_TIME_MULTIPLE * game.estimate_oracle_seconds();
        let (previous, margin) = (self.run.last, evaluator.pruning_tolerance() / 4.0);
        let is_first = previous.iteration == 0;
        let cutoff = if is_first { f64::NEG_INFINITY } else { previous.value - 2.0 * margin };
        let Evaluation { worst_case, response_value, .. } =
            evaluator.evaluate(&profile, timeout, cutoff, context)?;
        self.inexact_response_count += u32::from(!worst_case.is_exact && response_value >= cutoff);
        let responses = responses.unwrap_or_else(|| make_pure_mixture(worst_case.x.clone()));
        let gap = self.compute_gap(&worst_case, &responses, context)?;
        let has_new_response =
            self.adversary.is_restricted() && response_value < model_value - margin;
        if has_new_response {
            self.adversary = self.adversary.with_response(game, &worst_case.x, context)?.into();
        }
        self.iteration_count += 1;
        let seconds = self.start_time.elapsed().as_secs_f64();
        let mut point = TracePoint { iteration: self.iteration_count, seconds, ..previous };
        let wins_tie = worst_case.value >= previous.value - margin && gap < previous.gap;
        if is_first || worst_case.value > previous.value + margin || wins_tie {
            (point.value, point.gap) = (worst_case.value, gap);
            self.run.error = if worst_case.is_exact { 0.0 } else { f64::INFINITY };
            self.run.x = worst_case.x;
        }
        self.run.record(point);
        Ok(has_new_response)
    }

    /// Returns the remaining iterations, minus two that are reserved for evaluating the result.
    fn available_iterations(&self) -> u64 {
        self.criteria.max_iterations.saturating_sub(self.iteration_count + 2)
    }

    /// An iteration of self-play counts as two of the run's, because it evaluates both sides.
    fn run_self_play(&mut self, max_iterations: u64) -> Result<()> {
        let (game, tolerance) = (&self.evaluator.game, self.evaluator.pruning_tolerance());
        let mut self_play = SelfPlay::new(&game.team, &game.adversary, game.circuit);
        let should_stop = |iteration_count| {
            2 * (iteration_count + 1) > max_iterations || self.context.is_stopped()
        };
        let candidates = self_play.run(tolerance, should_stop, &add_grace_period(self.context))?;
        self.iteration_count += 2 * self_play.iteration_count();
        if let Some(team) = candidates.team {
            let responses =
                candidates.adversary.map(|adversary| make_pure_mixture(adversary.strategy));
            self.evaluate_and_record(&team.strategy, responses)?;
        }
        Ok(())
    }

    /// Runs smoothed L-BFGS from `x`. Returns the start of another search, if one may improve the result.
    fn run_ascent(&mut self, x: Vec<f64>, rng: &mut Rng) -> Result<Option<Vec<f64>>> {
        let (game, tolerance) = (&self.evaluator.game, self.evaluator.pruning_tolerance());
        let (previous_value, context) = (self.run.last.value, &add_grace_period(self.context));
        let adversary = self.adversary.clone();
        let mut search =
            SmoothedAscent::new(game, game.circuit, adversary, x, tolerance, rng, context)?;
        let has_converged = |SmoothedAscent { current, .. }: &SmoothedAscent| {
            current.response_suboptimality + current.gap <= tolerance / 2.0
        };
        while self.available_iterations() > 0 && !self.context.is_stopped() {
            self.iteration_count += 1;
            if !search.step(has_converged, context)? {
                break;
            }
        }
        let SmoothedAscent { current, best, adversary, .. } = search;
        let to_responses = |y: Vec<f64>| (!y.is_empty()).then(|| adversary.to_response_mixture(y));
        let mut has_new_response = self.evaluate_and_record(&current.x, to_responses(current.y))?;
        if best.worst_case_value > current.worst_case_value + tolerance {
            has_new_response |= self.evaluate_and_record(&best.x, to_responses(best.y))?;
        }
        Ok(match has_new_response {
            true => Some(current.x),
            false => (self.run.last.value > previous_value + tolerance).then(|| self.run.x.clone()),
        })
    }

    fn has_converged(&self) -> bool {
        let tolerance = self.criteria.tolerance;
        tolerance > 0.0
            && self.run.last.gap <= tolerance.min(self.evaluator.pruning_tolerance() / 0.99)
    }

    fn run_phases(&mut self, start: RunStart) -> Result<RunStatus> {
        self.evaluate_and_record(&start.x, None)?;
        let is_bilinear = self.evaluator.game.is_bilinear();
        let self_play_iterations =
            self.available_iterations() / if is_bilinear { 1 } else { WARMUP_ITERATION_DIVISOR };
        if (start.warms_up_with_self_play || is_bilinear)
            && self_play_iterations >= 2
            && !self.has_converged()
        {
            self.run_self_play(self_play_iterations)?;
        }
        let (mut next_start, rng) = (Some(self.run.x.clone()), &mut Rng::new(start.seed));
        while let Some(x) = next_start
            && !self.has_converged()
            && self.inexact_response_count < MAX_INEXACT_RESPONSES
        {
            self.context.check_stopped()?;
            if self.available_iterations() < 2 {
                return Ok(RunStatus::MaxIter);
            }
            next_start = self.run_ascent(x, rng)?;
        }
        self.context.check_stopped()?;
        Ok(if self.available_iterations() == 0 { RunStatus::MaxIter } else { RunStatus::Stalled })
    }
}

/// Returns `None` if not even the start could be evaluated. The run's error is infinite if its value is only
/// a certified lower bound.
pub fn run_local_search(
    evaluator: &WorstCaseEvaluator,
    start: RunStart,
    criteria: &StoppingCriteria,
    context: &SolveContext,
) -> Result<Option<Run>> {
    let mut search = LocalSearch {
        evaluator,
        criteria,
        context,
        start_time: Instant::now(),
        adversary: AdversaryModel::new(&evaluator.game).into(),
        iteration_count: 0,
        inexact_response_count: 0,
        run: Run::new(0, 0, Vec::new()),
    };
    let status = match search.run_phases(start).ignore_errors(&[ErrorKind::Inaccurate]) {
        Err(Error::Interrupted) => RunStatus::from_stopped_context(context),
        status => status?.unwrap_or(RunStatus::Stalled),
    };
    let mut run = search.run;
    let has_converged = criteria.tolerance > 0.0 && run.last.gap <= criteria.tolerance;
    let x = std::mem::take(&mut run.x);
    Ok((run.last.iteration > 0)
        .then(|| run.finish(x, if has_converged { RunStatus::Converged } else { status })))
}
