//! Local search for a team with imperfect recall: L-BFGS on the worst-case value with Nesterov's entropy smoothing.
//!
//! In the adversary model's backward induction, the minimum of an infoset's values `q` is replaced by
//! `-t ln(sum over a of center[a] exp(-q[a] / t))`. The result is smooth in the team's strategy, and its gradient is
//! the ordinary one under the soft response `y[a] ~ center[a] exp(-q[a] / t)`. Each stage lowers the temperature
//! `t` and moves the center to the last response, as in a method of multipliers.
//!
//! [`SmoothedAscent`] is one search from one start. [`SmoothedMultistart`] restarts it, offers its results to a
//! [`WorstCaseEvaluator`], and returns responses for an upper bound.

use std::sync::Arc;

use super::double_oracle::AdversaryModel;
use super::game::{Game, ResponseMixture};
use super::worst_case_evaluator::{CandidateStatus, WorstCaseEvaluator, add_grace_period};
use crate::evaluation::Circuit;
use crate::numerics::lbfgs::ProjectedLbfgs;
use crate::numerics::projection::project_to_strategy;
use crate::numerics::rng::Rng;
use crate::search::restart::{RestartPolicy, RestartSettings};
use crate::{Result, SolveContext};

/// The initial temperature is the range of values over the responses, times a power of 10 between these exponents.
const MIN_TEMPERATURE_EXPONENT: f64 = -3.0;
const MAX_TEMPERATURE_EXPONENT: f64 = -1.0;
const COOLING_FACTOR: f64 = 0.5;
const MAX_STAGES: u32 = 30;
const MAX_EVALUATIONS_PER_STAGE: u32 = 100;
/// A stage ends once the team's gap is at most this fraction of the temperature.
const STAGE_GAP_FRACTION: f64 = 1e-3;
/// The weight of the uniform strategy in the center, which keeps every action's probability positive.
const UNIFORM_WEIGHT: f64 = 1e-6;

/// A team strategy `x` with its soft response `y`, which is empty until `x` has been evaluated.
#[derive(Clone, Default)]
pub struct Iterate {
    pub x: Vec<f64>,
    pub y: Vec<f64>,
    /// The smoothed worst-case value, which is at least `worst_case_value`.
    smoothed_value: f64,
    /// The worst-case value against the adversary model.
    pub worst_case_value: f64,
    /// The team's value against `y`, minus `worst_case_value`.
    pub response_suboptimality: f64,
    /// The team's deviation gap against `y`.
    pub gap: f64,
}

pub struct SmoothedAscent<'a> {
    game: &'a Game<'a>,
    circuit: &'a Circuit,
    pub adversary: Arc<AdversaryModel>,
    center: Vec<f64>,
    temperature: f64,
    stage: u32,
    stage_evaluation_count: u32,
    lbfgs: ProjectedLbfgs,
    pub current: Iterate,
    /// The iterate with the highest worst-case value of all stages.
    pub best: Iterate,
}

impl<'a> SmoothedAscent<'a> {
    /// Starts from `x`. The range of values that sets the temperature counts as at least `min_scale`.
    pub fn new(
        game: &'a Game<'a>,
        circuit: &'a Circuit,
        adversary: Arc<AdversaryModel>,
        x: Vec<f64>,
        min_scale: f64,
        rng: &mut Rng,
        context: &SolveContext,
    ) -> Result<Self> {
        let payoffs = adversary.compute_payoffs(game, circuit, &x, context)?.entries;
        let [min_value, max_value] = [-1.0, 1.0].map(|sign| {
            let response = &mut adversary.make_uniform_strategy();
            adversary.sequences.compute_best_response(payoffs.clone(), sign, response)
        });
        let scale = (max_value - min_value).max(0.1 * min_value.abs()).max(min_scale);
        let exponent = rng.sample_range((MIN_TEMPERATURE_EXPONENT, MAX_TEMPERATURE_EXPONENT));
        let current = Iterate { x, worst_case_value: f64::NEG_INFINITY, ..Iterate::default() };
        Ok(Self {
            game,
            circuit,
            center: adversary.make_uniform_strategy(),
            adversary,
            temperature: scale * 10f64.powf(exponent),
            stage: 0,
            stage_evaluation_count: 0,
            lbfgs: ProjectedLbfgs::default(),
            best: current.clone(),
            current,
        })
    }

    /// Evaluates the next trial point. Returns false if the stage starts at the value minus infinity.
    fn evaluate_trial(&mut self, context: &SolveContext) -> Result<bool> {
        let (game, circuit, layout) = (self.game, self.circuit, self.game.layout());
        let is_stage_start = self.stage_evaluation_count == 0;
        let x = match is_stage_start {
            true => self.current.x.clone(),
            false => project_to_strategy(layout, self.lbfgs.ask()),
        };
        self.stage_evaluation_count += 1;
        let Self { adversary, center, temperature, .. } = &*self;
        let payoffs = adversary.compute_payoffs(game, circuit, &x, context)?;
        let mut y = center.clone();
        let worst_case_value =
            adversary.sequences.compute_best_response(payoffs.entries.clone(), -1.0, &mut y);
        let smoothed_value = adversary.sequences.run_backward_induction(
            &mut payoffs.entries.clone(),
            |actions, values| {
                let min_value = values.iter().copied().fold(f64::INFINITY, f64::min);
                let y = &mut y[actions.clone()];
                for ((y, center), value) in y.iter_mut().zip(&center[actions]).zip(values) {
                    *y = center * ((min_value - value) / temperature).exp();
                }
                let total: f64 = y.iter().sum();
                y.iter_mut().for_each(|y| *y /= total);
                min_value - temperature * total.ln()
            },
        );
        if !smoothed_value.is_finite() {
            let zero_gradient = vec![0.0; x.len()];
            return Ok(
                !is_stage_start && !self.lbfgs.tell(layout, x, f64::NEG_INFINITY, zero_gradient)
            );
        }
        let gradient = adversary.compute_gradient(game, circuit, &x, &payoffs, &y, context)?;
        let gap = layout.compute_gap(&x, smoothed_value, &gradient);
        let realization_plan = adversary.sequences.compute_realization_plan(&y);
        let response_suboptimality =
            adversary.compute_value(&realization_plan, &payoffs.entries) - worst_case_value;
        let iterate = Iterate {
            x: x.clone(),
            y,
            smoothed_value,
            worst_case_value,
            response_suboptimality,
            gap,
        };
        if worst_case_value > self.best.worst_case_value {
            self.best = iterate.clone();
        }
        if self.lbfgs.tell(layout, x, smoothed_value, gradient) {
            self.current = iterate;
        }
        Ok(true)
    }

    /// Runs one evaluation, and returns whether the search continues. `should_stop` is called after each stage.
    pub fn step(
        &mut self,
        should_stop: impl Fn(&Self) -> bool,
        context: &SolveContext,
    ) -> Result<bool> {
        if !self.evaluate_trial(context)? {
            return Ok(false);
        }
        if self.current.gap <= STAGE_GAP_FRACTION * self.temperature
            || self.stage_evaluation_count >= MAX_EVALUATIONS_PER_STAGE
        {
            if should_stop(self) || self.stage == MAX_STAGES {
                return Ok(false);
            }
            self.start_next_stage();
        }
        Ok(true)
    }

    fn start_next_stage(&mut self) {
        let add_uniform = |(y, uniform): (&f64, f64)| y + UNIFORM_WEIGHT * (uniform - y);
        let uniform = self.adversary.make_uniform_strategy();
        self.center = self.current.y.iter().zip(uniform).map(add_uniform).collect();
        self.temperature *= COOLING_FACTOR;
        self.stage += 1;
        self.stage_evaluation_count = 0;
        self.lbfgs = ProjectedLbfgs::default();
    }
}

pub struct SmoothedMultistart<'a> {
    evaluator: &'a WorstCaseEvaluator<'a>,
    circuit: &'a Circuit,
    rng: Rng,
    restart_policy: RestartPolicy,
    current_search: Option<SmoothedAscent<'a>>,
    /// A strategy that a new response has refuted. The next search starts there, against the extended model.
    refuted_strategy: Option<Vec<f64>>,
}

impl<'a> SmoothedMultistart<'a> {
    pub fn new(evaluator: &'a WorstCaseEvaluator<'a>, circuit: &'a Circuit) -> Self {
        Self {
            evaluator,
            circuit,
            rng: Rng::new(0),
            restart_policy: RestartPolicy::new(RestartSettings::WITHOUT_BASE),
            current_search: None,
            refuted_strategy: None,
        }
    }

    fn start_search(&mut self, context: &SolveContext) -> Result<SmoothedAscent<'a>> {
        let Self { evaluator, circuit, .. } = *self;
        let (game, rng) = (&evaluator.game, &mut self.rng);
        let (incumbent, tolerance) = (evaluator.best(), evaluator.pruning_tolerance());
        let x = match self.refuted_strategy.take() {
            Some(x) => x,
            None if self.restart_policy.needs_polishing(incumbent.value, tolerance) => {
                self.restart_policy.mark_polished(incumbent.value);
                incumbent.x.clone()
            }
            None => self
                .restart_policy
                .select_starts(Some(&incumbent.x), rng)
                .sample(game.layout(), rng),
        };
        SmoothedAscent::new(game, circuit, evaluator.adversary_model(), x, tolerance, rng, context)
    }

    /// Searches for at most one time slice, and offers the best iterate. If the search has converged to a new
    /// incumbent, returns the soft response there.
    pub fn run_time_slice(&mut self, context: &SolveContext) -> Result<Option<ResponseMixture>> {
        let evaluator = self.evaluator;
        let (time_slice, grace_context) =
            (evaluator.create_time_slice(context), &add_grace_period(context));
        let mut search = match self.current_search.take() {
            Some(search) => search,
            None => self.start_search(grace_context)?,
        };
        // Near the iterate, no worst-case value exceeds the local maximum of the smoothed value.
        let cannot_improve = |SmoothedAscent { current, best, .. }: &SmoothedAscent| {
            let min_useful_value = best.worst_case_value + evaluator.pruning_tolerance() / 16.0;
            current.smoothed_value + current.gap
                <= min_useful_value.max(evaluator.incumbent.value())
        };
        let mut is_running = true;
        while is_running && !time_slice.is_stopped() {
            is_running = search.step(cannot_improve, grace_context)?;
        }
        match evaluator.offer(&search.best.x, context)? {
            CandidateStatus::Refuted => self.refuted_strategy = Some(search.best.x),
            _ if is_running => self.current_search = Some(search),
            CandidateStatus::Improved if !search.current.y.is_empty() => {
                return Ok(Some(search.adversary.to_response_mixture(search.current.y)));
            }
            _ => {}
        }
        Ok(None)
    }
}
