//! Policy gradient on dense softmax controllers, which updates all rules of all agents
//! simultaneously. The optimiser is AdamW (see `softmax`), and the schedule is specific to irrs.
//!
//! The values and the occupancy measure are not solved exactly. They get one Gauss-Seidel sweep per
//! step, and so track the changing controller. A run starts near the incumbent of its size, or at
//! random logits. Logit noise and weight decay prevent premature convergence, and both decrease as
//! in simulated annealing. The final controller of each run is offered to the incumbent.

use super::state::{CONTROLLER_SIZE_ERRORS, ControllerSearchState};
use crate::evaluation::pomdp::dense_controller::DenseControllerEvaluator;
use crate::evaluation::pomdp::tensors::Matrix;
use crate::numerics::rng::Rng;
use crate::runtime::error::IgnoreErrors;
use crate::runtime::heuristics::Heuristic;
use crate::search::scheduler::SearchTask;
use crate::solvers::controller::softmax::SoftmaxController;
use crate::{Result, SolveContext};

/// The maximum number of `f32` elements of one search, which take 80 MB.
const MAX_ELEMENT_COUNT: f64 = 2e7;
/// The number of vectorised multiplications that count as one unit of work.
const MULTIPLICATIONS_PER_WORK_UNIT: f64 = 16.0;
/// The estimated multiplications of an Adam step, per logit.
const ADAM_MULTIPLICATIONS_PER_LOGIT: usize = 60;
/// A run yields to the scheduler after this much work.
const WORK_PER_STEP: f64 = 3e6;
/// The number of iterations of the first run, and the increase from each run to the next.
const RUN_LENGTH_INCREMENT: u32 = 300;
const MAX_RUN_LENGTH: u32 = 1500;
/// The probability of a warm start from the incumbent after a run that did not improve on it.
const WARM_START_PROBABILITY: f64 = 0.5;
/// The range of the logit bias that a warm start adds to the incumbent's choices.
const MIN_WARM_START_BIAS: f64 = 9.0;
const MAX_WARM_START_BIAS: f64 = 15.0;
const INITIAL_WEIGHT_DECAY: f64 = 0.012;
/// The fraction of a run over which the weight decay and the noise variance decrease linearly to 0.
const ANNEALING_FRACTION: f64 = 0.87;
const INITIAL_NOISE_AMPLITUDE: f64 = 1.4;
/// The number of iterations between two additions of noise to the logits.
const NOISE_INTERVAL: u32 = 8;
/// The assumed relative error of the value estimate at the end of a run.
const RELATIVE_VALUE_ERROR: f64 = 1e-3;
/// A stochastic controller retains the choices with at least this fraction of their rule's largest
/// probability.
const MIN_PROBABILITY_FRACTION: f64 = 0.1;
/// The factor on the task's priority while it improves the incumbent, and again while its size is
/// relevant.
const PRIORITY_BOOST: f64 = 6.0;
/// The factor on the task's priority once it has stalled.
const STALLED_PRIORITY: f64 = 0.4;
/// The task has stalled once its run count reaches twice the count at its last improvement, plus
/// this many runs.
const STALL_RUN_COUNT: u32 = 8;
/// A search with a larger `K` is expensive, so it runs only while its size is relevant, and always
/// warm-starts.
const MAX_UNCONDITIONAL_STATES: usize = 16;

/// The run that is in progress.
struct Run<'a, const K: usize> {
    controller: SoftmaxController<'a, K>,
    iteration: u32,
}

/// A search for controllers with at most `K` memory states.
pub struct PolicyGradient<'a, const K: usize> {
    search_state: &'a ControllerSearchState<'a>,
    state_count: u32,
    evaluator: DenseControllerEvaluator<'a, K>,
    gradient: Vec<Matrix<K>>,
    iteration_work: f64,
    run: Option<Run<'a, K>>,
    /// The number of iterations of the current or next run, or 0 if the search is disabled.
    run_length: u32,
    completed_runs: u32,
    /// The value of `completed_runs` at the last improvement of the incumbent, or 0 if there was
    /// none.
    last_improving_run: u32,
    /// Whether the requested number of memory states is at most `K`.
    covers_requested_size: bool,
    rng: Rng,
}

impl<'a, const K: usize> PolicyGradient<'a, K> {
    /// Returns a search for controllers with at most `max_states` states. Returns `None` if
    /// `max_states` is at most `K / 2`, or if the search would exceed [`MAX_ELEMENT_COUNT`].
    pub fn new(
        search_state: &'a ControllerSearchState<'a>,
        max_states: u32,
        seed: u64,
    ) -> Option<Self> {
        let (model, labels) = (&search_state.model, search_state.graph.labels());
        let action_count = search_state.graph.layout().num_actions();
        let logit_count = action_count * K * K;
        let element_count = DenseControllerEvaluator::<K>::estimate_element_count(model, labels)
            + (7 * logit_count) as f64;
        if element_count > MAX_ELEMENT_COUNT || max_states as usize <= K / 2 {
            return None;
        }
        let evaluator = DenseControllerEvaluator::new(model, labels);
        let adam_multiplications = (ADAM_MULTIPLICATIONS_PER_LOGIT * logit_count) as f64;
        Some(Self {
            search_state,
            state_count: max_states.min(K as u32),
            iteration_work: (evaluator.estimate_iteration_work() + adam_multiplications)
                / MULTIPLICATIONS_PER_WORK_UNIT,
            evaluator,
            gradient: vec![[[0.0; K]; K]; action_count],
            run: None,
            run_length: RUN_LENGTH_INCREMENT,
            completed_runs: 0,
            last_improving_run: 0,
            covers_requested_size: max_states as usize <= K,
            rng: Rng::new(seed),
        })
    }

    /// Returns whether `K` covers the requested size, or is the next size above that of the best
    /// controller.
    fn is_size_relevant(&self) -> bool {
        let best_size = self
            .search_state
            .incumbent
            .get_best(u32::MAX)
            .map_or(0, |entry| entry.state_count as usize);
        self.covers_requested_size || matches!((K, best_size), (16, 8..16) | (32, 16..=32))
    }

    fn start_run(&mut self) -> Run<'a, K> {
        let ControllerSearchState { graph, model, incumbent, .. } = self.search_state;
        let best_entry =
            incumbent.get_best(self.state_count).filter(|entry| entry.value.is_finite());
        // In an undiscounted problem, a zero-reward cycle would retain the initial value
        // indefinitely.
        if let Some(entry) = best_entry
            .as_ref()
            .filter(|_| self.completed_runs == 0 && model.search_discount() == 1.0)
        {
            self.evaluator.initialize_values(entry.value);
        }
        let rng = &mut self.rng;
        let mut controller =
            SoftmaxController::new_random(graph.layout(), self.state_count as usize, rng);
        let use_warm_start = K > MAX_UNCONDITIONAL_STATES
            || self.completed_runs == self.last_improving_run
            || rng.sample_unit() < WARM_START_PROBABILITY;
        if let Some(entry) = best_entry.filter(|_| use_warm_start) {
            let logit_bias = rng.sample_range((MIN_WARM_START_BIAS, MAX_WARM_START_BIAS));
            controller =
                controller.with_warm_start(&entry.solution.complete(graph.labels()), logit_bias);
        }
        Run { controller, iteration: 0 }
    }

    /// Offers the deterministic rounding of `controller`, whose estimated value is `value`. Then
    /// offers the stochastic controller, if `value` is still significantly above the incumbent.
    fn offer_controller(
        &self,
        controller: &SoftmaxController<K>,
        value: f64,
        context: &SolveContext,
    ) -> Result<()> {
        let margin = RELATIVE_VALUE_ERROR * value.abs();
        for (min_fraction, assumed_value) in
            [(1.0, value + margin), (MIN_PROBABILITY_FRACTION, value - margin)]
        {
            if self.search_state.incumbent.would_improve(self.state_count, assumed_value) {
                let result =
                    self.search_state.offer(&controller.to_controller(min_fraction), None, context);
                if result.ignore_errors(CONTROLLER_SIZE_ERRORS)?.is_none() {
                    break;
                }
            }
        }
        Ok(())
    }

    fn finish_run(
        &mut self,
        controller: &SoftmaxController<K>,
        value: f64,
        context: &SolveContext,
    ) -> Result<()> {
        self.completed_runs += 1;
        if self
            .search_state
            .incumbent
            .would_improve(self.state_count, value - RELATIVE_VALUE_ERROR * value.abs())
        {
            self.last_improving_run = self.completed_runs;
        }
        self.run_length = (self.run_length + RUN_LENGTH_INCREMENT).min(MAX_RUN_LENGTH);
        self.offer_controller(controller, value, context)
    }
}

impl<const K: usize> SearchTask for PolicyGradient<'_, K> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        let (mut run, mut work) = (self.run.take().unwrap_or_else(|| self.start_run()), 0.0);
        while work < WORK_PER_STEP && !context.is_stopped() {
            self.evaluator.set_controller(&run.controller.probabilities);
            let value = self.evaluator.run_sweep();
            work += self.iteration_work;
            if !value.is_finite() {
                // The payoffs overflow single precision, so the search disables itself.
                self.run_length = 0;
                return Ok(work);
            }
            if run.iteration == self.run_length {
                return self.finish_run(&run.controller, value, context).map(|()| work);
            }
            self.evaluator.compute_gradient(&mut self.gradient);
            let temperature =
                1.0 - f64::from(run.iteration) / (ANNEALING_FRACTION * f64::from(self.run_length));
            if temperature > 0.0
                && run.iteration.is_multiple_of(NOISE_INTERVAL)
                && Heuristic::LogitNoise.is_enabled()
            {
                run.controller
                    .add_noise(INITIAL_NOISE_AMPLITUDE * temperature.sqrt(), &mut self.rng);
            }
            run.controller.apply_adam_step(
                &self.gradient,
                value,
                INITIAL_WEIGHT_DECAY * temperature.max(0.0),
            );
            run.iteration += 1;
        }
        self.run = Some(run);
        Ok(work)
    }

    /// A run has no result until it ends, so the scheduler must allocate all its work before it
    /// starts.
    fn estimate_next_work(&self) -> Option<f64> {
        let iteration_count = if self.run.is_some() { 0 } else { self.run_length };
        let is_runnable =
            K <= MAX_UNCONDITIONAL_STATES || self.run.is_some() || self.is_size_relevant();
        (self.run_length > 0 && is_runnable)
            .then_some(f64::from(iteration_count) * self.iteration_work)
    }

    fn priority_multiplier(&self, _: bool) -> f64 {
        let priority = if self.completed_runs >= 2 * self.last_improving_run + STALL_RUN_COUNT {
            STALLED_PRIORITY
        } else if self.last_improving_run == 0 {
            1.0
        } else {
            PRIORITY_BOOST
        };
        if self.is_size_relevant() { PRIORITY_BOOST * priority } else { priority }
    }

    fn state_limit(&self) -> Option<u32> {
        Some(self.state_count)
    }
}
