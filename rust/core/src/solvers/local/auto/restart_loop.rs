//! The state machine of one run of the default method, which is specific to irrs.
//!
//! A run is a sequence of restarts, each an optional warm-up followed by a projected L-BFGS search.
//! The first begins at the run's start, and the later ones near the best strategy so far. The state
//! machine issues one [`Request`] per iteration and receives its result in
//! [`RestartLoop::observe`].

use super::convergence::ConvergenceTest;
use super::restart_schedule::{
    RestartKind, RestartPolicy, compute_warmup_steps, get_optimistic_restart_probability,
    get_solve_period,
};
use super::warmup::{OptimisticWarmup, WarmupPhase};
use crate::evaluation::Circuit;
use crate::model::infosets::Layout;
use crate::numerics::lbfgs::{ProjectedLbfgs, RELATIVE_ROUNDING_TOLERANCE};
use crate::numerics::rng::Rng;
use crate::runtime::heuristics::Heuristic;
use crate::search::perturbation::{find_rare_infosets, perturb_strategy, resample_infosets};
use crate::search::run::RunStatus;
use crate::solvers::local::Start;
use crate::solvers::local::stepper::{BatchContext, BestIterate, LaneEvaluation};

/// The number of strategies that an RM+ warm-up evaluates, including the start.
const REGRET_WARMUP_STEPS: u32 = 30;
/// A local search has stalled after this many evaluations that improve neither value nor gap.
const MAX_STALLED_EVALUATIONS: u32 = 25;
/// A gap counts as an improvement if it is below this fraction of the best gap so far.
const GAP_IMPROVEMENT_FACTOR: f64 = 0.9;
/// A restart is abandoned if this multiple of its gain over the last [`EXTRAPOLATION_WINDOW`]
/// evaluations would not reach the best value.
const EXTRAPOLATION_FACTOR: f64 = 3.0;
const EXTRAPOLATION_WINDOW: usize = 4;
/// A resampled strategy is in the best strategy's basin once no probability differs by more than
/// this.
const SAME_BASIN_DISTANCE: f64 = 0.1;
/// A restart is abandoned after this many steps that fail to leave the value minus infinity.
const MAX_ESCAPE_STEPS: u32 = 12;

/// The computation that a run needs in its next iteration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// The gradient at [`RestartLoop::take_initial_strategy`].
    Evaluate,
    /// The gradient at the projection of [`RestartLoop::trial_point`].
    Project,
    /// The gradient after a step of RM+.
    RegretMatchingStep,
    /// A step of [`RestartLoop::optimistic_warmup_mut`].
    OptimisticStep,
}

/// An evaluated strategy.
#[derive(Clone, Default)]
struct Iterate {
    x: Vec<f64>,
    gradient: Vec<f64>,
    value: f64,
    gap: f64,
    error: f64,
    converged: bool,
    /// Whether a local search from this strategy made no progress, although it has not converged.
    stalled: bool,
}

impl Iterate {
    /// Returns whether `self` should replace `best`. Near an optimum, values differ only by
    /// rounding errors, so the gap decides. A tie between converged strategies goes to `self` only
    /// if `wins_ties`.
    fn is_better_than(&self, best: &Self, wins_ties: bool) -> bool {
        if best.x.is_empty() || self.value == f64::NEG_INFINITY {
            return best.x.is_empty();
        }
        let noise = RELATIVE_ROUNDING_TOLERANCE * self.value.abs();
        let wins_near_tie = match best.converged {
            true => wins_ties && self.converged && self.value >= best.value,
            false if self.converged => {
                self.value >= best.value - noise.max(self.estimate_rounding_error())
            }
            false => !best.stalled && self.gap < best.gap && self.value >= best.value - noise,
        };
        wins_near_tie || self.value > best.value + noise
    }

    fn is_in_basin_of(&self, best: &Self) -> bool {
        best.converged
            && self.x.iter().zip(&best.x).all(|(a, b)| (a - b).abs() <= SAME_BASIN_DISTANCE)
    }

    /// Returns the error in the value that rounding the probabilities can cause, which grows with
    /// the episode length.
    fn estimate_rounding_error(&self) -> f64 {
        let terms = self.x.iter().zip(&self.gradient).map(|(x, gradient)| x * gradient.abs());
        2.0 * f64::EPSILON * terms.sum::<f64>()
    }
}

#[derive(Default)]
struct LocalSearch {
    lbfgs: ProjectedLbfgs,
    /// The running maximum of the value after each evaluation.
    max_values: Vec<f64>,
    min_gap: Option<f64>,
    /// The number of evaluations since the value or the gap last improved.
    stalled_evaluation_count: u32,
    /// Whether this search has improved on the run's best strategy, or started from it.
    is_leading: bool,
}

impl LocalSearch {
    fn max_value(&self) -> f64 {
        self.max_values.last().copied().unwrap_or(f64::NEG_INFINITY)
    }

    /// Passes an evaluated `point` to L-BFGS. Returns whether the line search accepted it.
    fn record_evaluation(&mut self, layout: &Layout, iterate: Iterate) -> bool {
        let improves_value =
            iterate.value > self.max_value() + RELATIVE_ROUNDING_TOLERANCE * iterate.value.abs();
        let improves_gap =
            self.min_gap.is_none_or(|min_gap| iterate.gap < GAP_IMPROVEMENT_FACTOR * min_gap);
        self.stalled_evaluation_count =
            if improves_value || improves_gap { 0 } else { self.stalled_evaluation_count + 1 };
        self.min_gap = if improves_gap { Some(iterate.gap) } else { self.min_gap };
        self.max_values.push(self.max_value().max(iterate.value));
        self.lbfgs.tell(layout, iterate.x, iterate.value, iterate.gradient)
    }

    /// Returns an optimistic extrapolation of the value that this search can reach.
    fn extrapolate_value(&self) -> f64 {
        let earlier_value =
            self.max_values.iter().rev().nth(EXTRAPOLATION_WINDOW).unwrap_or(&f64::NEG_INFINITY);
        self.max_value() + EXTRAPOLATION_FACTOR * (self.max_value() - earlier_value)
    }
}

enum Phase {
    /// The run's start is being evaluated.
    Start,
    Regret {
        step_count: u32,
    },
    Optimism(OptimisticWarmup),
    /// A local search starts at this strategy in the next iteration.
    StartSearch(Vec<f64>),
    LocalSearch(Box<LocalSearch>),
}

impl Phase {
    fn from_warmup(x: Vec<f64>, warmup_phase: WarmupPhase) -> Self {
        match warmup_phase {
            WarmupPhase::None => Self::StartSearch(x),
            WarmupPhase::Regret => Self::Regret { step_count: 0 },
            WarmupPhase::Optimism(optimism) => Self::Optimism(OptimisticWarmup::new(x, optimism)),
        }
    }
}

pub struct RestartLoop {
    seed: Option<u64>,
    /// If set, the run performs this warm-up and one local search, without restarts.
    fixed_warmup: Option<WarmupPhase>,
    rng: Rng,
    phase: Phase,
    best: Iterate,
    /// Whether the local search was resumed from the best strategy, and has not improved on it
    /// since.
    is_resumed: bool,
    /// The number of escape steps in the current restart.
    escape_count: u32,
    policy: RestartPolicy,
    is_finished: bool,
}

impl RestartLoop {
    pub fn new(start: &Start) -> Self {
        let seed = if let Start::Seed(seed) = start { Some(*seed) } else { None };
        Self {
            seed,
            fixed_warmup: if let Start::WithWarmup(_, warmup_phase) = start {
                Some(*warmup_phase)
            } else {
                None
            },
            rng: Rng::new(seed.unwrap_or(0).rotate_left(32) ^ 1),
            phase: Phase::Start,
            best: Iterate { value: f64::NEG_INFINITY, ..Iterate::default() },
            is_resumed: false,
            escape_count: 0,
            policy: RestartPolicy::default(),
            is_finished: false,
        }
    }

    pub fn get_best_strategy(&self) -> &[f64] {
        &self.best.x
    }

    pub fn next_request(&self) -> Request {
        match self.phase {
            Phase::Start | Phase::StartSearch(_) => Request::Evaluate,
            Phase::Regret { .. } => Request::RegretMatchingStep,
            Phase::Optimism(_) => Request::OptimisticStep,
            Phase::LocalSearch(_) => Request::Project,
        }
    }

    pub fn take_initial_strategy(&mut self) -> Vec<f64> {
        if let Phase::StartSearch(x) = &mut self.phase { std::mem::take(x) } else { Vec::new() }
    }

    pub fn trial_point(&self) -> impl Iterator<Item = f64> {
        let search = if let Phase::LocalSearch(search) = &self.phase { Some(search) } else { None };
        search.into_iter().flat_map(|search| search.lbfgs.ask())
    }

    pub fn optimistic_warmup_mut(&mut self) -> Option<&mut OptimisticWarmup> {
        if let Phase::Optimism(warmup) = &mut self.phase { Some(warmup) } else { None }
    }

    /// Returns whether the next step is an optimistic step that solves the linear system of any
    /// cycles. All runs do so in the same iterations, so that a pack shares the solve.
    pub fn needs_linear_solve(&self, circuit: &Circuit) -> bool {
        let Phase::Optimism(warmup) = &self.phase else { return false };
        warmup.warm_start.is_empty()
            || (self.policy.evaluation_count - 1).is_multiple_of(get_solve_period(circuit))
    }

    /// Receives the result of an iteration, which is `None` after an optimistic step.
    pub fn observe(
        &mut self,
        batch_context: &BatchContext,
        evaluation: Option<LaneEvaluation>,
    ) -> BestIterate {
        self.policy.evaluation_count += 1;
        match evaluation {
            Some(evaluation) => self.record_evaluation(batch_context, &evaluation),
            None => {
                if let Some(x) = self
                    .optimistic_warmup_mut()
                    .and_then(|warmup| warmup.finish(batch_context.circuit.layout()))
                {
                    self.phase = Phase::StartSearch(x);
                }
            }
        }
        let Iterate { value, gap, error, converged, stalled, .. } = self.best;
        let final_status = if converged {
            Some(RunStatus::Converged)
        } else {
            stalled.then_some(RunStatus::Stalled)
        };
        BestIterate {
            value,
            gap,
            error,
            converged,
            final_status: final_status.filter(|_| self.is_finished),
        }
    }

    /// Updates the best strategy with `evaluation`, and advances the phase.
    fn record_evaluation(&mut self, batch_context: &BatchContext, evaluation: &LaneEvaluation) {
        let convergence_test = ConvergenceTest {
            tolerance: batch_context.criteria.tolerance,
            circuit: batch_context.circuit,
        };
        let LaneEvaluation { value, gap, error, .. } = *evaluation;
        let x = evaluation.copy_strategy();
        let gradient = evaluation.copy_gradient();
        let converged = gap <= convergence_test.compute_max_reported_gap(&x, &gradient)
            && gap <= convergence_test.compute_target_gap(&x, &gradient);
        let iterate = Iterate { x, gradient, value, gap, error, converged, stalled: false };
        let is_best = iterate.is_better_than(
            &self.best,
            matches!(self.policy.restart_kind, RestartKind::Initial | RestartKind::RareInfosets),
        );
        if is_best {
            self.best.clone_from(&iterate);
            self.is_resumed = false;
        }
        if let Phase::Start = self.phase {
            self.policy.initial_value = value;
            let warmup_phase = self
                .fixed_warmup
                .or(self.seed.map(|seed| WarmupPhase::from_seed(seed, batch_context.circuit)));
            self.phase =
                Phase::from_warmup(iterate.x.clone(), warmup_phase.unwrap_or(WarmupPhase::None));
        }
        match &mut self.phase {
            Phase::Optimism(_) => return,
            Phase::Regret { step_count } if *step_count + 1 < REGRET_WARMUP_STEPS && !converged => {
                return *step_count += 1;
            }
            Phase::LocalSearch(_) => {}
            _ if value == f64::NEG_INFINITY => {
                return self.take_escape_step(batch_context.circuit, evaluation);
            }
            _ => self.phase = Phase::LocalSearch(Box::default()),
        }
        let Phase::LocalSearch(search) = &mut self.phase else { return };
        search.is_leading |= is_best || self.policy.restart_kind == RestartKind::Initial;
        let is_in_same_basin = self.policy.restart_kind == RestartKind::Resampling
            && !search.is_leading
            && iterate.is_in_basin_of(&self.best)
            && Heuristic::SameBasinDetection.is_enabled();
        if is_in_same_basin && !self.is_resumed {
            self.phase = self.start_next_restart(batch_context.circuit, self.best.value);
            return;
        }
        let has_converged =
            search.record_evaluation(batch_context.circuit.layout(), iterate) && converged;
        let stalled = search.stalled_evaluation_count >= MAX_STALLED_EVALUATIONS;
        if has_converged
            || stalled
            || !search.is_leading
                && search.extrapolate_value() < self.best.value
                && Heuristic::GainExtrapolation.is_enabled()
        {
            let Iterate { x, gradient, gap, .. } = &self.best;
            if (stalled || self.is_resumed)
                && *gap <= convergence_test.compute_max_reported_gap(x, gradient)
            {
                self.best.converged = true;
            }
            // A resumed search that made no progress would repeat identically.
            self.best.stalled |= self.is_resumed;
            let reached_value = search.max_value();
            self.phase = self.start_next_restart(batch_context.circuit, reached_value);
        }
    }

    /// Continues from the escape strategy of an `evaluation` whose value is minus infinity.
    fn take_escape_step(&mut self, circuit: &Circuit, evaluation: &LaneEvaluation) {
        self.escape_count += 1;
        self.phase = match evaluation
            .copy_escape_strategy()
            .filter(|_| self.escape_count <= MAX_ESCAPE_STEPS)
        {
            Some(x) => Phase::StartSearch(x),
            None => {
                self.best.stalled |= self.best.value == f64::NEG_INFINITY;
                self.start_next_restart(circuit, f64::NEG_INFINITY)
            }
        };
    }

    /// Returns the first phase of the next restart. `reached_value` is the last restart's best
    /// value.
    fn start_next_restart(&mut self, circuit: &Circuit, reached_value: f64) -> Phase {
        self.escape_count = 0;
        let Iterate { x, gradient, value, converged, stalled, .. } = &self.best;
        if !converged && !stalled {
            // The restart evaluated a better strategy than its final one, so resume from there.
            self.is_resumed = true;
            return Phase::StartSearch(x.clone());
        }
        let layout = circuit.layout();
        let next_kind = self
            .policy
            .select_restart(circuit, reached_value, *value)
            .filter(|_| self.fixed_warmup.is_none());
        self.is_finished |= next_kind.is_none();
        // With a tolerance of 0 the run does not stop, and resamples until its iteration or time
        // limit.
        self.policy.restart_kind = next_kind.unwrap_or(RestartKind::Resampling);
        if self.policy.restart_kind == RestartKind::RareInfosets {
            let is_rare = find_rare_infosets(layout, x, gradient);
            if is_rare.contains(&true) && Heuristic::RareInfosetRestart.is_enabled() {
                return Phase::Optimism(OptimisticWarmup::for_infosets(
                    x.clone(),
                    is_rare,
                    compute_warmup_steps(circuit),
                ));
            }
            self.policy.restart_kind = RestartKind::Perturbation;
        }
        if self.policy.restart_kind == RestartKind::Perturbation
            && Heuristic::PerturbationRestart.is_enabled()
        {
            return Phase::StartSearch(perturb_strategy(layout, x, gradient, &mut self.rng));
        }
        let is_optimistic = self.rng.sample_unit() < get_optimistic_restart_probability(circuit);
        let warmup_phase = if is_optimistic {
            WarmupPhase::sample(circuit, &mut self.rng)
        } else {
            WarmupPhase::None
        };
        Phase::from_warmup(resample_infosets(layout, x, &mut self.rng), warmup_phase)
    }
}
