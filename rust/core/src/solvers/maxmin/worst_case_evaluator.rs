//! Worst-case evaluation of candidate strategies by best responses, and the incumbent of a maxmin search.
//!
//! The inputs are team strategies and mixtures of responses. A strategy gets a certified lower bound from the
//! adversary's restricted game, and a mixture gives an upper bound from the team's. The output is the best
//! strategy with the lowest upper bound.

use std::sync::{Arc, Mutex};

use super::backward_induction;
use super::bound::compute_upper_bound;
use super::double_oracle::{AdversaryModel, ModelResponse};
use super::game::{Game, ResponseMixture, compute_min_value};
use super::restricted_game::RestrictedGame;
use crate::evaluation::{Circuit, CompileOptions, clip_big_m_costs};
use crate::model::graph::Graph;
use crate::model::infosets::Vertices;
use crate::numerics::layout::ValueAndGradient;
use crate::runtime::context::lock;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::search::incumbent::Incumbent;
use crate::search::mixture::make_pure_mixture;
use crate::search::status::{
    Answer, BoundedSolution, GlobalSettings, RELATIVE_OPTIMALITY_TOLERANCE, Status,
    TARGET_RELATIVE_GAP,
};
use crate::{Error, Result, SolveContext};

/// A time slice is this fraction of the elapsed time, up to a maximum that only one call to the oracle may exceed.
const TIME_SLICE_FRACTION: f64 = 0.4;
const MAX_TIME_SLICE_SECONDS: f64 = 1.0;
/// A difference below this fraction of the reward magnitude is rounding noise.
const RELATIVE_NOISE: f64 = 2e-12;
/// The reward magnitude is capped at this multiple of the value or of the payoff spread. A response that almost
/// never leaves a zero-reward cycle has a far larger gradient without losing any precision.
const MAX_MAGNITUDE_RATIO: f64 = 1e4;
/// The tolerance of a best response, as a fraction of the pruning tolerance.
const RESPONSE_TOLERANCE_FRACTION: f64 = 1e-3;
/// The grace period for evaluating results after the deadline: a fraction of the time limit, plus a constant.
const GRACE_FRACTION: f64 = 0.05;
const GRACE_SECONDS: f64 = 0.25;
/// The oracle's timeout is this fraction of the elapsed time, and at least a multiple of an easy solve's time.
const ORACLE_TIME_FRACTION: f64 = 0.1;
const MIN_ORACLE_TIME_MULTIPLE: f64 = 5.0;
/// Probabilities below this value are removed from a mixture of responses.
const MIN_RESPONSE_PROBABILITY: f64 = 1e-9;
/// A candidate is tried without its probabilities below each threshold. Ties go to the earlier threshold.
const PROBABILITY_THRESHOLDS: [f64; 3] = [1e-4, 1e-9, 0.0];
/// If the adversary can stay on a cycle with costs for ever, this discount factor lets the oracle find that cycle.
const CYCLE_DETECTION_DISCOUNT: f64 = 1.0 - 1e-7;

#[derive(Clone, Debug)]
pub struct WorstCaseValue {
    /// The team's strategy, together with the best response found.
    pub x: Vec<f64>,
    /// The utility of `x` if the response is exact, and otherwise the certified lower bound.
    pub value: f64,
    /// A certified lower bound on the team's value under every response.
    pub lower_bound: f64,
    /// Whether the response in `x` is proved to be a best response.
    pub is_exact: bool,
    /// The magnitude of the rewards that sum to `value`, which scales its rounding error.
    pub(super) reward_magnitude: f64,
}

impl WorstCaseValue {
    /// Returns the trivial lower bound, for a strategy that has not been evaluated.
    pub fn with_trivial_bound(x: Vec<f64>, graph: &Graph) -> Self {
        let min_value = compute_min_value(graph);
        Self { x, value: min_value, lower_bound: min_value, is_exact: false, reward_magnitude: 0.0 }
    }
}

/// The result of one best-response solve.
pub struct Evaluation {
    pub worst_case: WorstCaseValue,
    /// The team's value under the response found, which is an upper bound on the worst-case value.
    pub response_value: f64,
    status: Status,
}

/// A strategy whose best-response solve has timed out.
struct PendingCandidate {
    x: Vec<f64>,
    response_value: f64,
    timeout: f64,
}

struct Submission {
    response_value: f64,
    is_new_incumbent: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum CandidateStatus {
    /// The candidate is the new incumbent.
    Improved,
    /// A response that the restricted adversary model lacked has lowered the candidate's value.
    Refuted,
    Rejected,
}

pub struct WorstCaseEvaluator<'a> {
    pub game: Game<'a>,
    /// The game's circuit with big-M costs clipped, if it has any.
    pub clipped_circuit: Option<Circuit>,
    /// The values are certified lower bounds. The upper bound comes from one mixture for all strategies.
    pub incumbent: Incumbent<WorstCaseValue>,
    tolerance: f64,
    /// The pending candidate with the highest response value, while that exceeds the incumbent's value.
    pending_candidate: Mutex<Option<PendingCandidate>>,
    adversary_model: Mutex<Arc<AdversaryModel>>,
}

impl<'a> WorstCaseEvaluator<'a> {
    /// Evaluates `start`, or the uniform strategy. If that times out, the strategy gets the trivial lower bound.
    pub fn new(
        game: Game<'a>,
        start: Option<&[f64]>,
        tolerance: f64,
        context: &SolveContext,
    ) -> Result<Self> {
        let untimed_context = &context.without_deadline();
        let clipped_circuit = clip_big_m_costs(game.problem, true, untimed_context)?
            .map(|problem| Circuit::compile(&problem, CompileOptions::default(), untimed_context))
            .transpose()?;
        let x = start.map_or_else(|| game.layout().uniform_strategy(), <[f64]>::to_vec);
        let adversary_model = AdversaryModel::new(&game);
        let x = adversary_model.compute_best_response(&game, &x, untimed_context)?.profile;
        let min_value = compute_min_value(&game.graph);
        let incumbent = Incumbent::default();
        incumbent.offer(
            WorstCaseValue::with_trivial_bound(x.clone(), &game.graph),
            1,
            min_value,
            None,
        );
        let evaluator = Self {
            game,
            clipped_circuit,
            incumbent,
            tolerance,
            pending_candidate: None.into(),
            adversary_model: Arc::new(adversary_model).into(),
        };

        let timeout = match evaluator.game.adversary.has_perfect_recall {
            true => GRACE_SECONDS + 10.0 * evaluator.compute_oracle_timeout(context),
            false => evaluator.compute_oracle_timeout(context).max(GRACE_SECONDS),
        };
        let must_complete =
            min_value == f64::NEG_INFINITY || evaluator.can_use_backward_induction();
        let extended_context = &context.extend_deadline(2.0 * GRACE_SECONDS);
        let first_context = if must_complete { untimed_context } else { extended_context };
        match evaluator.submit(&x, timeout, first_context) {
            Err(Error::Interrupted) if min_value.is_finite() => Ok(evaluator),
            submission => submission.map(|_| evaluator),
        }
    }

    /// Returns the worst-case value of the team's part of `x`. The best response may take all the remaining time.
    pub fn compute_worst_case_value(
        game: Game,
        x: Option<&[f64]>,
        tolerance: f64,
        context: &SolveContext,
    ) -> Result<WorstCaseValue> {
        let evaluator = WorstCaseEvaluator::new(game, x, tolerance, context)?;
        let first_result = evaluator.best();
        if !first_result.is_exact && !context.is_stopped() {
            (evaluator.submit(
                &first_result.x,
                context.remaining_seconds(),
                &add_grace_period(context),
            ))
            .ignore_errors(&[ErrorKind::Interrupted])?;
        }
        Ok(WorstCaseValue::clone(&evaluator.best()))
    }

    fn can_use_backward_induction(&self) -> bool {
        self.game.adversary.has_perfect_recall && !self.game.graph.has_cycles()
    }

    pub fn best(&self) -> Arc<WorstCaseValue> {
        self.incumbent.get_best(1).expect("the constructor offers a strategy").solution
    }

    pub fn adversary_model(&self) -> Arc<AdversaryModel> {
        lock(&self.adversary_model).clone()
    }

    /// Returns by how much an upper bound may exceed the incumbent's value for a search to stop.
    pub fn pruning_tolerance(&self) -> f64 {
        let incumbent = self.best();
        self.compute_pruning_tolerance(incumbent.value, incumbent.reward_magnitude)
    }

    /// Returns the spread of the payoffs, with big-M costs clipped.
    fn clipped_payoff_spread(&self) -> f64 {
        self.clipped_circuit.as_ref().unwrap_or(self.game.circuit).payoff_spread()
    }

    fn compute_pruning_tolerance(&self, value: f64, reward_magnitude: f64) -> f64 {
        let (absolute_value, reward_magnitude) =
            if value.is_finite() { (value.abs(), reward_magnitude) } else { (0.0, 0.0) };
        let reward_magnitude = reward_magnitude.max(self.clipped_payoff_spread());
        let scaled_tolerance = self.tolerance.max(TARGET_RELATIVE_GAP)
            * reward_magnitude.min(self.game.circuit.payoff_spread());
        let target_gap = self
            .tolerance
            .max(RELATIVE_OPTIMALITY_TOLERANCE * absolute_value)
            .min(scaled_tolerance);
        (0.99 * target_gap).max(RELATIVE_NOISE * reward_magnitude.max(absolute_value))
    }

    /// Returns the highest upper bound at which a set of strategies can be pruned.
    pub fn pruning_threshold(&self) -> f64 {
        self.incumbent.value() + self.pruning_tolerance()
    }

    /// Returns whether a strategy whose best-response solve has timed out may be better than the incumbent.
    pub fn has_pending_candidate(&self) -> bool {
        lock(&self.pending_candidate).is_some()
    }

    /// Returns the part of `context` for which a search runs before it offers a candidate.
    pub fn create_time_slice(&self, context: &SolveContext) -> SolveContext {
        let seconds = (TIME_SLICE_FRACTION * self.incumbent.elapsed()).min(MAX_TIME_SLICE_SECONDS);
        context.subcontext(seconds.max(self.game.estimate_oracle_seconds()))
    }

    /// Returns the timeout in seconds for one call to the oracle, which grows with the elapsed time.
    pub fn compute_oracle_timeout(&self, context: &SolveContext) -> f64 {
        let seconds =
            (ORACLE_TIME_FRACTION * context.elapsed_seconds()).min(context.remaining_seconds());
        seconds.max(MIN_ORACLE_TIME_MULTIPLE * self.game.estimate_oracle_seconds())
    }

    /// Solves the adversary's restricted game against the team's part of `x`, so the result's value and bound
    /// are minus the team's. Stops at a response that gives the team less than `cutoff`.
    fn solve_best_response(
        &self,
        x: &[f64],
        timeout: f64,
        cutoff: f64,
        context: &SolveContext,
    ) -> Result<BoundedSolution> {
        let game = &self.game;
        if self.can_use_backward_induction() {
            let mut x = x.to_vec();
            let bound = -backward_induction::compute_best_response(game, &mut x, context)?;
            let value = -game.circuit.compute_value_and_gradient(&x, context)?.value;
            return Ok(BoundedSolution { best: x, value, bound, status: Status::Optimal });
        }
        let settings = GlobalSettings {
            tolerance: RESPONSE_TOLERANCE_FRACTION * self.compute_pruning_tolerance(0.0, 0.0),
            use_local_search: !game.adversary.has_perfect_recall
                && timeout > 2.0 * MIN_ORACLE_TIME_MULTIPLE * game.estimate_oracle_seconds(),
            target_value: -cutoff,
            ..GlobalSettings::default()
        };
        let (mixture, vertices) = (&make_pure_mixture(x.to_vec()), &Vertices::new());
        let restricted_game =
            RestrictedGame { game, responder: &game.adversary, mixture, vertices, discount: 1.0 };
        match restricted_game.solve(x, settings, timeout, context) {
            Err(Error::Unbounded(_)) => {
                let answer =
                    RestrictedGame { discount: CYCLE_DETECTION_DISCOUNT, ..restricted_game }
                        .solve(x, GlobalSettings::default(), timeout.min(GRACE_SECONDS), context)?;
                Ok(BoundedSolution { bound: f64::INFINITY, status: Status::Stalled, ..answer })
            }
            result => result,
        }
    }

    /// Evaluates the team's part of `x`, starting from the response in `x`, without changing the incumbent.
    /// Stops at a response that gives the team less than `cutoff`.
    pub fn evaluate(
        &self,
        x: &[f64],
        timeout: f64,
        cutoff: f64,
        context: &SolveContext,
    ) -> Result<Evaluation> {
        let BoundedSolution { best: x, value: adversary_value, bound, status } =
            self.solve_best_response(x, timeout, cutoff, context)?;
        let ValueAndGradient { value: response_value, gradient } =
            self.game.circuit.compute_value_and_gradient(&x, context)?;
        let max_magnitude =
            MAX_MAGNITUDE_RATIO * response_value.abs().max(self.clipped_payoff_spread());
        let reward_magnitude = self
            .game
            .layout()
            .compute_weighted_gradient_magnitude(&x, &gradient)
            .min(max_magnitude);
        let is_gap_closed = bound - adversary_value
            <= (self.compute_pruning_tolerance(response_value, reward_magnitude) / 4.0)
                .max(RELATIVE_OPTIMALITY_TOLERANCE * reward_magnitude);
        let is_exact =
            response_value == f64::NEG_INFINITY || status != Status::LimitReached && is_gap_closed;
        let lower_bound = response_value.min((-bound).max(compute_min_value(&self.game.graph)));
        let value = if is_exact { response_value } else { lower_bound };
        let worst_case = WorstCaseValue { x, value, lower_bound, is_exact, reward_magnitude };
        Ok(Evaluation { worst_case, response_value, status })
    }

    /// Evaluates `x`, and updates the incumbent, the adversary model and the pending candidate.
    fn submit(&self, x: &[f64], timeout: f64, context: &SolveContext) -> Result<Submission> {
        if !self.game.layout().is_strategy(x) {
            return Err(Error::Inaccurate);
        }
        let Evaluation { worst_case, response_value, status } =
            self.evaluate(x, timeout, self.incumbent.value(), context)?;
        let WorstCaseValue { x, lower_bound, is_exact, .. } = worst_case.clone();
        let model = self.adversary_model();
        if model.is_restricted()
            && response_value < model.compute_best_response(&self.game, &x, context)?.value
        {
            let extended_model = model.with_response(&self.game, &x, context)?;
            *lock(&self.adversary_model) = extended_model.into();
        }
        let is_new_incumbent =
            self.incumbent.offer(worst_case, 1, lower_bound, is_exact.then_some(0.0));
        let mut pending = lock(&self.pending_candidate);
        if status == Status::LimitReached
            && pending.as_ref().is_none_or(|candidate| response_value > candidate.response_value)
        {
            *pending = Some(PendingCandidate { x, response_value, timeout });
        }
        pending.take_if(|candidate| candidate.response_value <= self.best().value);
        Ok(Submission { response_value, is_new_incumbent })
    }

    /// Evaluates the pending candidate again if it can get at least twice its last timeout.
    pub fn retry_pending_candidate(&self, context: &SolveContext) -> Result<()> {
        let timeout = (3.0 * self.compute_oracle_timeout(context)).min(context.remaining_seconds());
        let candidate =
            lock(&self.pending_candidate).take_if(|candidate| timeout >= 2.0 * candidate.timeout);
        if let Some(candidate) = candidate {
            self.submit(&candidate.x, timeout, &add_grace_period(context))
                .ignore_errors(&[ErrorKind::Inaccurate])?;
        }
        Ok(())
    }

    /// Submits the team's part of `x`, unless the adversary model already shows that it is no improvement.
    pub fn offer(&self, x: &[f64], context: &SolveContext) -> Result<CandidateStatus> {
        let (game, model, grace_context) =
            (&self.game, self.adversary_model(), &add_grace_period(context));
        let tolerance = self.pruning_tolerance();
        let mut variants = PROBABILITY_THRESHOLDS
            .map(|threshold| game.team.apply_threshold(x, threshold))
            .to_vec();
        variants.dedup();
        let mut best_variant: Option<ModelResponse> = None;
        for x in variants {
            let variant = model.compute_best_response(game, &x, grace_context)?;
            let min_gain = RESPONSE_TOLERANCE_FRACTION * tolerance;
            if best_variant.as_ref().is_none_or(|best| variant.value > best.value + min_gain) {
                best_variant = Some(variant);
            }
        }
        let reference_value = (lock(&self.pending_candidate).as_ref())
            .map_or(self.best().value, |candidate| candidate.response_value);
        let Some(ModelResponse { profile, value: model_value }) =
            best_variant.filter(|variant| variant.value > reference_value + tolerance / 64.0)
        else {
            return Ok(CandidateStatus::Rejected);
        };
        let submission = self.submit(&profile, self.compute_oracle_timeout(context), grace_context);
        Ok(match submission.ignore_errors(&[ErrorKind::Inaccurate])? {
            Some(Submission { response_value, .. })
                if response_value < model_value - tolerance / 8.0 && model.is_restricted() =>
            {
                CandidateStatus::Refuted
            }
            Some(Submission { is_new_incumbent: true, .. }) => CandidateStatus::Improved,
            _ => CandidateStatus::Rejected,
        })
    }

    /// Offers a strategy with its `worst_case` against an adversary with perfect recall. That value is a lower
    /// bound against the true adversary, and is used if the true best response is not proved in time.
    pub fn offer_with_lower_bound(
        &self,
        worst_case: WorstCaseValue,
        context: &SolveContext,
    ) -> Result<()> {
        self.offer(&worst_case.x, context)?;
        let lower_bound = worst_case.lower_bound;
        if !self.game.adversary.has_perfect_recall && lower_bound > self.pruning_threshold() {
            let inexact = WorstCaseValue { value: lower_bound, is_exact: false, ..worst_case };
            self.incumbent.offer(inexact, 1, lower_bound, None);
        }
        Ok(())
    }

    /// Tries once more to prove a best response to the incumbent, if the incumbent has only a lower bound.
    pub fn certify_incumbent(&self, context: &SolveContext) -> Result<()> {
        let incumbent = self.best();
        if incumbent.is_exact || context.is_stopped() {
            return Ok(());
        }
        let timeout = self
            .compute_oracle_timeout(context)
            .max(4.0 * GRACE_SECONDS)
            .min(context.remaining_seconds());
        let evaluation = (self.evaluate(&incumbent.x, timeout, f64::NEG_INFINITY, context))
            .ignore_errors(&[ErrorKind::Interrupted, ErrorKind::Inaccurate])?;
        if let Some(Evaluation { worst_case, .. }) = evaluation
            && worst_case.is_exact
        {
            let lower_bound = worst_case.lower_bound.max(incumbent.lower_bound);
            let worst_case = WorstCaseValue { lower_bound, ..worst_case };
            self.incumbent.offer(worst_case, 1, lower_bound, Some(0.0));
        }
        Ok(())
    }

    /// Bounds all strategies by one `mixture` of responses. Returns whether the upper bound has fallen.
    pub fn tighten_upper_bound(
        &self,
        mut mixture: ResponseMixture,
        context: &SolveContext,
    ) -> Result<bool> {
        let game = &self.game;
        mixture.retain(|response| response.weight > MIN_RESPONSE_PROBABILITY);
        for response in &mut mixture {
            response.item =
                game.adversary.apply_threshold(&response.item, MIN_RESPONSE_PROBABILITY);
        }
        let settings = GlobalSettings {
            tolerance: self.pruning_tolerance() / 8.0,
            use_local_search: false,
            target_value: self.incumbent.bound(),
            ..GlobalSettings::default()
        };
        let (start, timeout) = (&self.best().x, self.compute_oracle_timeout(context));
        let answer = compute_upper_bound(
            game,
            &Vertices::new(),
            mixture,
            start,
            settings,
            timeout,
            &add_grace_period(context),
        )
        .ignore_errors(&[ErrorKind::Inaccurate])?;
        Ok(answer.is_some_and(|answer| self.incumbent.tighten_upper_bound(answer.bound)))
    }

    /// Returns the incumbent, with the lower of `bound` and the incumbent's upper bound.
    pub fn to_answer(&self, bound: f64, has_terminated: bool) -> Result<Answer<WorstCaseValue>> {
        let incumbent = WorstCaseValue::clone(&self.best());
        let WorstCaseValue { value, lower_bound, .. } = incumbent;
        let bound =
            Answer::new((), lower_bound, bound.min(self.incumbent.bound()), 0.0, true)?.bound;
        // `value` may exceed the true worst-case value by the optimality gap of the best response.
        let bound =
            if value > lower_bound { (bound + (value - lower_bound)).next_up() } else { bound };
        Answer::new(incumbent, value, bound, self.tolerance, has_terminated)
    }
}

/// Returns `context` extended by the grace period in which results found before the deadline are evaluated.
pub fn add_grace_period(context: &SolveContext) -> SolveContext {
    context.extend_deadline(GRACE_FRACTION * context.time_limit() + GRACE_SECONDS)
}
