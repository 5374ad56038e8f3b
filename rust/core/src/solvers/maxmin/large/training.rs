//! Optimises one side's strategy by rounds of self-play, each followed by an exact best response.
//!
//! Self-play is magnetic mirror descent (Sokota et al., 2023) on two timescales, with an annealed
//! temperature. The input is a profile and the side to train, the *trainee*. Each round outputs a
//! worst-case value for the team, or an upper bound.
//!
//! The opponent's learning rate is so high that it nearly plays a softmax of its values. The
//! trainee then ascends a smoothed worst-case value, with a rate proportional to the temperature.
//! With equal rates, the iterates cycle with growing amplitude as the temperature decreases.

use std::time::Instant;

use super::history_refinement::{
    HistoryTable, PreviousRound, Refinement, RefinementLimits, refine_histories,
};
use super::magnetic_mirror_descent::{MirrorDescent, UpdateParameters};
use super::profile::Profile;
use super::worst_case::build_worst_case_value;
use crate::evaluation::best_response::{ExploredAction, Responder};
use crate::evaluation::find_max_ordinary_reward;
use crate::model::graph::Graph;
use crate::model::infosets::Memory;
use crate::runtime::heuristics::Heuristic;
use crate::search::scheduler::SearchTask;
use crate::solvers::maxmin::worst_case_evaluator::{WorstCaseValue, add_grace_period};
use crate::{Result, SolveContext};

/// The unit of temperature, as a multiple of the mean absolute advantage under uniform strategies.
const SCALE_PER_ADVANTAGE: f64 = 5.0;
/// Penalties would make that unit far too large, so it is capped at this multiple of the largest
/// other reward.
const MAX_SCALE_PER_REWARD: f64 = 2.0;
/// In iteration `t`, the opponent's temperature is `TEMPERATURE_FACTOR / (t + TEMPERATURE_OFFSET)`.
const TEMPERATURE_FACTOR: f64 = 0.5;
const TEMPERATURE_OFFSET: f64 = 10.0;
/// The trainee's temperature divided by the opponent's.
const TRAINEE_TEMPERATURE_RATIO: f64 = 0.3;
/// The opponent's learning rate is this factor divided by the temperature.
const OPPONENT_RATE_FACTOR: f64 = 0.1;
/// The trainee's learning rate is this factor times the opponent's temperature.
const TRAINEE_RATE_FACTOR: f64 = 50.0;
/// A round has as many iterations as all earlier rounds together, within these limits.
const MIN_ROUND_ITERATIONS: u64 = 10;
const MAX_ROUND_ITERATIONS: u64 = 50;
/// One iteration in `FULL_PASS_PERIOD` updates all rules. The others skip the rules that had fewer
/// than `MIN_ACTIVE_VISITS` visits.
const FULL_PASS_PERIOD: u64 = 25;
const MIN_ACTIVE_VISITS: f64 = 1e-6;
/// Before a strategy is evaluated, probabilities below a fraction of their rule's largest are
/// dropped. The fraction is the smaller of this constant and the temperature.
const MAX_PROBABILITY_THRESHOLD: f64 = 1e-3;
/// A best response may sum `BASE_RESPONSE_TERMS` terms, plus `RESPONSE_TERMS_PER_EDGE` for each
/// edge.
const BASE_RESPONSE_TERMS: usize = 2_000_000;
const RESPONSE_TERMS_PER_EDGE: usize = 2;
/// Multiplies the term limit of the final best response.
const FINAL_TERM_MULTIPLIER: usize = 100;
/// The fraction of the time limit reserved for the final best response if the previous one was not
/// exact.
const FINAL_RESPONSE_TIME_FRACTION: f64 = 0.15;
/// The opponent's histories get as many edges as the game has, within these limits. The trainee's
/// get a third of that.
const MIN_HISTORY_EDGES: usize = 1_000_000;
const MAX_HISTORY_EDGES: usize = 30_000_000;
const OPPONENT_LIMITS: RefinementLimits = RefinementLimits {
    min_reach: 3e-5,
    min_belief_fraction: 1e-4,
    retains_histories: false,
    max_edges: 0,
};
const TRAINEE_LIMITS: RefinementLimits = RefinementLimits {
    min_reach: 1e-4,
    min_belief_fraction: 0.0,
    retains_histories: true,
    max_edges: 0,
};

/// The side whose strategy is optimised.
#[derive(Clone, Copy, PartialEq)]
pub enum Trainee {
    Team,
    Adversary {
        /// Whether the adversary may remember histories, or is restricted to its infosets.
        has_recall: bool,
    },
}

/// The result of one round.
pub enum RoundOutcome {
    /// The worst-case value of the team's strategy.
    Guarantee(WorstCaseValue),
    /// The upper bound that the adversary's strategy proves.
    Bound(f64),
}

pub struct Training<'a> {
    graph: &'a Graph,
    trainee: Trainee,
    /// The profile in which both sides act on their infosets.
    base_profile: Profile,
    /// `base_profile` with the trainee's histories, against which the best response is computed.
    trainee_profile: Profile,
    /// `trainee_profile` with the opponent's histories, on which self-play runs.
    training_profile: Profile,
    trainee_histories: HistoryTable,
    opponent_histories: HistoryTable,
    descent: MirrorDescent,
    /// The unit of temperature, in units of utility.
    scale: f64,
    pub iteration_count: u64,
    /// The actions that the last best response explored. `None` before the first round.
    explored_actions: Option<Vec<ExploredAction>>,
    /// The duration of the last best response.
    response_seconds: f64,
    is_response_exact: bool,
    /// Set once the remaining time is too short for another round.
    pub is_out_of_time: bool,
}

/// The result of [`Training::compute_gap`].
pub struct StationarityGap {
    /// The utility against the opponent's self-play strategy.
    pub utility: f64,
    /// The team's first-order optimality gap at that profile.
    pub gap: f64,
}

impl<'a> Training<'a> {
    pub fn new(graph: &'a Graph, profile: &Profile, trainee: Trainee) -> Self {
        Self {
            graph,
            trainee,
            base_profile: profile.clone(),
            trainee_profile: profile.clone(),
            training_profile: profile.clone(),
            trainee_histories: HistoryTable::default(),
            opponent_histories: HistoryTable::default(),
            descent: MirrorDescent::default(),
            scale: 0.0,
            iteration_count: 0,
            explored_actions: None,
            response_seconds: 0.0,
            is_response_exact: true,
            is_out_of_time: false,
        }
    }

    fn is_adversary(&self) -> bool {
        self.trainee != Trainee::Team
    }

    fn temperature(&self) -> f64 {
        TEMPERATURE_FACTOR / (self.iteration_count as f64 + TEMPERATURE_OFFSET)
    }

    fn threshold_weights(&self, profile: &Profile) -> Vec<f64> {
        profile.threshold_weights(
            self.is_adversary(),
            MAX_PROBABILITY_THRESHOLD.min(self.temperature()),
        )
    }

    /// Computes the opponent's best response to the trainee's current strategy.
    fn evaluate_trainee(&mut self, is_last: bool, context: &SolveContext) -> Result<RoundOutcome> {
        let (start_time, context) = (Instant::now(), &add_grace_period(context));
        self.trainee_profile.copy_strategies_from(&self.training_profile);
        let (weights, is_owned) = (
            self.threshold_weights(&self.trainee_profile),
            self.trainee_profile.make_owner_mask(!self.is_adversary()),
        );
        let sign = if self.is_adversary() { 1.0 } else { -1.0 };
        let responder =
            &Responder::new(&self.trainee_profile.game, &weights, &is_owned, sign, context)?;
        let max_terms = (BASE_RESPONSE_TERMS
            + RESPONSE_TERMS_PER_EDGE * self.base_profile.game.num_edges())
            * if is_last { FINAL_TERM_MULTIPLIER } else { 1 };
        let response_value =
            responder.compute_value_with_work_limit(max_terms, OPPONENT_LIMITS.min_reach, context);
        let copy_strategy = || weights[..self.graph.layout().num_actions()].to_vec();
        let outcome = match self.is_adversary() {
            true => RoundOutcome::Bound(response_value.upper_bound),
            false => RoundOutcome::Guarantee(build_worst_case_value(
                responder,
                &response_value,
                self.graph.layout(),
                copy_strategy(),
                context,
            )),
        };
        self.response_seconds = start_time.elapsed().as_secs_f64();
        self.is_response_exact = response_value.is_exact;
        self.explored_actions = Some(if Heuristic::ResponseGuidance.is_enabled() {
            response_value.explored_actions
        } else {
            Vec::new()
        });
        Ok(outcome)
    }

    /// Rebuilds both sides' remembered histories for the next round.
    fn rebuild_histories(&mut self, context: &SolveContext) -> Result<()> {
        let max_edges =
            self.base_profile.game.num_edges().clamp(MIN_HISTORY_EDGES, MAX_HISTORY_EDGES);
        self.base_profile.copy_strategies_from(&self.training_profile);
        let mut trainee = Refinement {
            profile: self.base_profile.clone(),
            history_table: HistoryTable::default(),
        };
        if self.trainee == (Trainee::Adversary { has_recall: true })
            && Heuristic::AdversaryHistories.is_enabled()
        {
            let limits = RefinementLimits {
                retains_histories: Heuristic::HistoryRetention.is_enabled(),
                max_edges: max_edges / 3,
                ..TRAINEE_LIMITS
            };
            let previous = PreviousRound {
                profile: &self.training_profile,
                history_table: &self.trainee_histories,
                explored_actions: &[],
            };
            trainee = refine_histories(
                &self.base_profile,
                self.is_adversary(),
                previous,
                &limits,
                context,
            )?;
        }
        let previous = PreviousRound {
            profile: &self.training_profile,
            history_table: &self.opponent_histories,
            explored_actions: self.explored_actions.as_deref().unwrap_or_default(),
        };
        let limits = RefinementLimits { max_edges, ..OPPONENT_LIMITS };
        let opponent =
            refine_histories(&trainee.profile, !self.is_adversary(), previous, &limits, context)?;
        (self.trainee_profile, self.trainee_histories) = (trainee.profile, trainee.history_table);
        (self.training_profile, self.opponent_histories) =
            (opponent.profile, opponent.history_table);
        self.descent.index_rules(&self.training_profile, !self.is_adversary());
        Ok(())
    }

    fn compute_scale(&mut self) -> f64 {
        let (game, mut weights) =
            (&self.training_profile.game, self.training_profile.weights.clone());
        for rule in &self.training_profile.rules {
            weights[rule.clone()].fill(1.0 / rule.len() as f64);
        }
        self.descent.evaluate(game, &weights);
        let scale = SCALE_PER_ADVANTAGE * self.descent.compute_mean_advantage(game, &weights);
        let scale = find_max_ordinary_reward(self.graph)
            .map_or(scale, |max_reward| scale.min(MAX_SCALE_PER_REWARD * max_reward));
        if scale > 0.0 { scale } else { 1.0 }
    }

    fn run_iteration(&mut self, is_full_pass: bool) {
        let (is_adversary, relative_temperature, scale) =
            (self.is_adversary(), self.temperature(), self.scale);
        let (rate, temperature) =
            (OPPONENT_RATE_FACTOR / relative_temperature / scale, relative_temperature * scale);
        let opponent_update =
            UpdateParameters { is_adversary: !is_adversary, rate, temperature, is_adaptive: false };
        let (rate, temperature) = (
            TRAINEE_RATE_FACTOR * relative_temperature / scale,
            TRAINEE_TEMPERATURE_RATIO * temperature,
        );
        let trainee_update = UpdateParameters {
            is_adversary,
            rate,
            temperature,
            is_adaptive: Heuristic::AdaptiveStepSize.is_enabled(),
        };
        if is_full_pass {
            self.descent.reset_skipped_rules();
        }
        self.descent.step(&mut self.training_profile, opponent_update);
        self.descent.step(&mut self.training_profile, trainee_update);
        if is_full_pass && Heuristic::InactiveRuleSkipping.is_enabled() {
            self.descent.skip_rules_below(&self.training_profile, MIN_ACTIVE_VISITS);
        }
        self.iteration_count += 1;
    }

    /// Runs a round of self-play, up to a total of `max_iterations` iterations, and evaluates the
    /// trainee. The first round only evaluates.
    pub fn run_round(
        &mut self,
        max_iterations: u64,
        context: &SolveContext,
    ) -> Result<RoundOutcome> {
        if self.explored_actions.is_none() {
            return self.evaluate_trainee(max_iterations == 0, context);
        }
        self.rebuild_histories(context)?;
        if self.iteration_count == 0 {
            self.scale = self.compute_scale();
        }
        let reserved_seconds = if self.is_response_exact || context.time_limit().is_infinite() {
            0.0
        } else {
            FINAL_RESPONSE_TIME_FRACTION * context.time_limit()
        };
        let round_iterations =
            self.iteration_count.clamp(MIN_ROUND_ITERATIONS, MAX_ROUND_ITERATIONS);
        for iteration in 0..round_iterations.min(max_iterations - self.iteration_count) {
            self.run_iteration(iteration % FULL_PASS_PERIOD == 0);
            self.is_out_of_time = context.is_stopped()
                || context.remaining_seconds() < reserved_seconds.max(1.5 * self.response_seconds);
            if self.is_out_of_time {
                break;
            }
        }
        self.descent.reset_skipped_rules();
        self.evaluate_trainee(
            self.is_out_of_time || self.iteration_count == max_iterations,
            context,
        )
    }

    /// Returns the utility and the gap of the team's strategy that was evaluated last.
    pub fn compute_gap(&mut self) -> StationarityGap {
        let weights = self.threshold_weights(&self.training_profile);
        self.descent.index_rules(&self.training_profile, !self.is_adversary());
        let value = self.descent.evaluate(&self.training_profile.game, &weights);
        let gradient = self
            .descent
            .compute_team_gradient(&self.training_profile, self.graph.layout().num_actions());
        StationarityGap {
            utility: value,
            gap: self.graph.layout().compute_gap(&weights, value, &gradient),
        }
    }
}

/// A training as a search task. The second field is a callback that receives each round's outcome.
pub struct TrainingTask<'a, F> {
    pub training: Training<'a>,
    pub on_outcome: F,
}

impl<F: FnMut(RoundOutcome, &SolveContext) -> Result<()> + Send> SearchTask
    for TrainingTask<'_, F>
{
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        let outcome = self.training.run_round(u64::MAX, context)?;
        (self.on_outcome)(outcome, context).map(|()| 0.0)
    }

    fn estimate_next_work(&self) -> Option<f64> {
        (!self.training.is_out_of_time).then_some(0.0)
    }

    fn state_limit(&self) -> Option<u32> {
        let Memory::States(state_count) = self.training.graph.memory() else { return None };
        (self.training.trainee == Trainee::Team).then_some(state_count)
    }
}
