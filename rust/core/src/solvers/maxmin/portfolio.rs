//! The algorithm portfolio for the team's strategy in one game: self-play, smoothed L-BFGS and mirror descent.
//!
//! The input is a [`Game`]. The output is a scheduler whose tasks report to one [`WorstCaseEvaluator`].

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use super::cfr::SelfPlay;
use super::game::{Game, ResponseMixture};
use super::large::{Profile, RoundOutcome, Trainee, Training, TrainingTask};
use super::perfect_recall_relaxation::PerfectRecallRelaxation;
use super::smoothed_lbfgs::SmoothedMultistart;
use super::worst_case_evaluator::{CandidateStatus, WorstCaseEvaluator, add_grace_period};
use crate::runtime::context::lock;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::runtime::heuristics::Heuristic;
use crate::search::mixture::make_pure_mixture;
use crate::search::scheduler::{LazyTask, Scheduler, SearchTask};
use crate::{Result, SolveContext};

/// The scheduler weights of each kind of task.
const SELF_PLAY_WEIGHT: f64 = 0.7;
const LOCAL_SEARCH_WEIGHT: f64 = 0.5;
const MIRROR_DESCENT_WEIGHT: f64 = 1.0;
/// The priority multiplier of self-play after a step that improved neither the value nor the bound.
const STALLED_SELF_PLAY_PRIORITY: f64 = 0.2;

pub struct MaxminPortfolio<'a> {
    pub evaluator: WorstCaseEvaluator<'a>,
    relaxation: Option<PerfectRecallRelaxation>,
    /// Whether mixtures of responses are used for an upper bound. Otherwise they go to `latest_responses`.
    computes_bound: bool,
    latest_responses: Mutex<Option<ResponseMixture>>,
    local_search_step_count: AtomicU64,
}

impl<'a> MaxminPortfolio<'a> {
    /// Evaluates the team's part of `start`, or the uniform strategy, even after the deadline.
    pub fn new(
        game: Game<'a>,
        start: Option<&[f64]>,
        tolerance: f64,
        context: &SolveContext,
    ) -> Result<Self> {
        let evaluator = WorstCaseEvaluator::new(game, start, tolerance, context)?;
        Ok(Self {
            relaxation: PerfectRecallRelaxation::new(&evaluator.game, &context.without_progress())?,
            evaluator,
            computes_bound: true,
            latest_responses: None.into(),
            local_search_step_count: 0.into(),
        })
    }

    pub fn local_search_step_count(&self) -> u64 {
        self.local_search_step_count.load(Ordering::Relaxed)
    }

    pub fn without_bound(self) -> Self {
        Self { computes_bound: false, ..self }
    }

    /// Takes the latest mixture of responses that a portfolio without a bound has found.
    pub fn take_responses(&self) -> Option<ResponseMixture> {
        lock(&self.latest_responses).take()
    }

    /// Returns whether `mixture` has lowered the upper bound.
    fn offer_responses(&self, mixture: ResponseMixture, context: &SolveContext) -> Result<bool> {
        if self.computes_bound {
            return self.evaluator.tighten_upper_bound(mixture, context);
        }
        *lock(&self.latest_responses) = Some(mixture);
        Ok(false)
    }

    /// A big-M cost dominates every gradient, but a large cost may also be an ordinary one. So a problem with
    /// such costs gets tasks on both the clipped and the true circuit.
    pub fn create_scheduler(&self) -> Scheduler<'_> {
        let WorstCaseEvaluator { game, clipped_circuit, incumbent, .. } = &self.evaluator;
        let mut scheduler = Scheduler::new(incumbent);
        let circuit_weight = if clipped_circuit.is_some() { 0.5 } else { 1.0 };
        let make_self_play_task = |self_play, relaxation| SelfPlayTask {
            portfolio: self,
            self_play,
            relaxation,
            has_improved: true,
        };
        for circuit in clipped_circuit.iter().chain([game.circuit]) {
            scheduler.add(
                Heuristic::SelfPlay.weight_if_enabled(circuit_weight * SELF_PLAY_WEIGHT),
                make_self_play_task(SelfPlay::new(&game.team, &game.adversary, circuit), None),
            );
            if !game.is_bilinear() {
                let multistart = SmoothedMultistart::new(&self.evaluator, circuit);
                scheduler.add(
                    Heuristic::AnnealedSelfPlay
                        .weight_if_enabled(circuit_weight * LOCAL_SEARCH_WEIGHT),
                    LocalSearchTask { portfolio: self, multistart },
                );
            }
        }
        if let Some(relaxation) = &self.relaxation {
            let self_play =
                SelfPlay::new(&relaxation.team, &relaxation.adversary, &relaxation.circuit);
            scheduler.add(
                Heuristic::PerfectRecallSelfPlay.weight_if_enabled(SELF_PLAY_WEIGHT),
                make_self_play_task(self_play, Some(relaxation)),
            );
        }
        if game.should_use_mirror_descent() {
            let adversary = self.computes_bound.then_some(Trainee::Adversary { has_recall: false });
            for trainee in [Trainee::Team].into_iter().chain(adversary) {
                let create_task = move |context: &SolveContext| {
                    self.create_training_task(trainee, context)
                        .ignore_errors(&[ErrorKind::TooLarge])
                };
                scheduler.add(MIRROR_DESCENT_WEIGHT, LazyTask::new(create_task));
            }
        }
        scheduler
    }

    fn create_training_task(
        &self,
        trainee: Trainee,
        context: &SolveContext,
    ) -> Result<impl SearchTask + use<'_, 'a>> {
        let WorstCaseEvaluator { game, incumbent, .. } = &self.evaluator;
        let profile = Profile::new(&game.graph, game.adversary_index, context)?;
        let training = Training::new(&game.graph, &profile, trainee);
        let on_outcome = |outcome, context: &SolveContext| match outcome {
            RoundOutcome::Guarantee(worst_case) => {
                self.evaluator.offer_with_lower_bound(worst_case, context)
            }
            RoundOutcome::Bound(bound) => {
                incumbent.tighten_upper_bound(bound);
                Ok(())
            }
        };
        Ok(TrainingTask { training, on_outcome })
    }
}

struct SelfPlayTask<'a> {
    portfolio: &'a MaxminPortfolio<'a>,
    self_play: SelfPlay<'a>,
    /// The relaxation that `self_play` runs on, unless it runs on the true game.
    relaxation: Option<&'a PerfectRecallRelaxation>,
    /// Whether the last step improved the incumbent or the upper bound.
    has_improved: bool,
}

impl SearchTask for SelfPlayTask<'_> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        let evaluator = &self.portfolio.evaluator;
        let (time_slice, grace_context) =
            (evaluator.create_time_slice(context), &add_grace_period(context));
        let candidates = self.self_play.run(
            evaluator.pruning_tolerance(),
            |_| time_slice.is_stopped(),
            grace_context,
        )?;
        let to_game_strategy = |x: Vec<f64>| match self.relaxation {
            Some(relaxation) => relaxation.project_strategy(&evaluator.game, &x, grace_context),
            None => Ok(x),
        };
        self.has_improved = false;
        if let Some(team) = candidates.team {
            let status = evaluator.offer(&to_game_strategy(team.strategy)?, context)?;
            self.has_improved = status == CandidateStatus::Improved;
        }
        if let Some(adversary) = candidates.adversary
            && -adversary.estimated_value < evaluator.incumbent.bound()
        {
            let mixture = make_pure_mixture(to_game_strategy(adversary.strategy)?);
            self.has_improved |= self.portfolio.offer_responses(mixture, context)?;
        }
        Ok(0.0)
    }

    fn priority_multiplier(&self, _: bool) -> f64 {
        match self.portfolio.evaluator.game.is_bilinear() {
            true => 1.0 / SELF_PLAY_WEIGHT,
            false if self.has_improved => 1.0,
            false => STALLED_SELF_PLAY_PRIORITY,
        }
    }
}

struct LocalSearchTask<'a> {
    portfolio: &'a MaxminPortfolio<'a>,
    multistart: SmoothedMultistart<'a>,
}

impl SearchTask for LocalSearchTask<'_> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        self.portfolio.evaluator.retry_pending_candidate(context)?;
        self.portfolio.local_search_step_count.fetch_add(1, Ordering::Relaxed);
        if let Some(mixture) = self.multistart.run_time_slice(context)? {
            self.portfolio.offer_responses(mixture, context)?;
        }
        Ok(0.0)
    }
}
