//! A dense controller whose rules are softmax distributions over logits, optimised by AdamW.
//!
//! Adam is by Kingma and Ba, and its decoupled weight decay by Loshchilov and Hutter. Adam divides
//! each step by the root mean square of recent gradients, so a rarely visited rule learns as fast
//! as any other.
//!
//! The input of a step is the gradient of the value with respect to the probabilities. The output
//! is the updated probabilities, which can be rounded to a sparse [`Controller`].

use std::ops::Range;

use crate::evaluation::pomdp::tensors::{Fiber, Matrix};
use crate::model::controller::Choice;
use crate::model::controller::sparse::{Controller, DefinedRule, Rule};
use crate::model::infosets::Layout;
use crate::numerics::rng::Rng;
use crate::numerics::simd::{Isa, prevent_loop_vectorization};
use crate::runtime::heuristics::Heuristic;

const LEARNING_RATE: f32 = 0.2;
/// The decay rate of Adam's first moment estimate.
const BETA_1: f32 = 0.9;
/// The decay rate of Adam's second moment estimate. The rate is lower than usual because a logit's
/// gradient shrinks with its probability, so old magnitudes soon become obsolete.
const BETA_2: f32 = 0.9;
/// Adam's epsilon is `RELATIVE_EPSILON * abs(value) + ABSOLUTE_EPSILON`. Smaller gradients have
/// little effect.
const RELATIVE_EPSILON: f64 = 1e-13;
const ABSOLUTE_EPSILON: f64 = 1e-20;
/// Initial logits are sampled uniformly, with at most this absolute value.
const MAX_INITIAL_LOGIT: f64 = 6.0;
/// A logit minus the maximum logit of its rule is clamped to at least this value.
const MIN_SHIFTED_LOGIT: f32 = -22.0;

/// Adam's moment estimates for the logits of one action.
#[derive(Clone)]
struct Moments<const K: usize> {
    first_moment: Matrix<K>,
    second_moment: Matrix<K>,
}

/// Each `Vec` has one element per action, which is indexed by memory state and next memory state.
pub struct SoftmaxController<'a, const K: usize> {
    layout: &'a Layout,
    /// The number of memory states in use, which is at most `K`.
    state_count: usize,
    logits: Vec<Matrix<K>>,
    moments: Vec<Moments<K>>,
    pub probabilities: Vec<Matrix<K>>,
    step_count: i32,
}

/// Returns an approximation of `exp(exponent)` for exponents between [`MIN_SHIFTED_LOGIT`] and 0.
/// Unlike `f32::exp`, the approximation can be vectorised.
#[inline(always)]
fn approximate_exp(exponent: f32) -> f32 {
    let mut power = 1.0 + exponent / 256.0;
    for _ in 0..8 {
        power *= power;
    }
    power
}

impl<'a, const K: usize> SoftmaxController<'a, K> {
    /// Returns a controller with `state_count` memory states and random logits.
    pub fn new_random(layout: &'a Layout, state_count: usize, rng: &mut Rng) -> Self {
        let zeros = [[0.0; K]; K];
        let probabilities = vec![zeros; layout.num_actions()];
        let moments =
            vec![Moments { first_moment: zeros, second_moment: zeros }; probabilities.len()];
        let mut logits = probabilities.clone();
        logits
            .as_flattened_mut()
            .as_flattened_mut()
            .fill_with(|| rng.sample_range((-MAX_INITIAL_LOGIT, MAX_INITIAL_LOGIT)) as f32);
        Self { layout, state_count, logits, moments, probabilities, step_count: 0 }
            .with_updated_probabilities()
    }

    /// Raises the logit of each choice of `controller` by up to `logit_bias`.
    ///
    /// The memory states that `controller` does not use become copies of its states, so that a
    /// state that aliases two situations can split.
    pub fn with_warm_start(mut self, controller: &Controller, logit_bias: f64) -> Self {
        let source_state_count = controller.rules.iter().map(Vec::len).fold(1, usize::max);
        let stride = if Heuristic::StateSplitting.is_enabled() { source_state_count } else { K };
        let get_copies = |memory: u32| (memory as usize..self.state_count).step_by(stride);
        for DefinedRule { infoset, memory, rule } in controller.defined_rules() {
            let first_action = self.layout.range(infoset).start;
            for choice in rule {
                let logits = &mut self.logits[first_action + choice.action as usize];
                let increment = (logit_bias * choice.probability.sqrt()) as f32;
                for row in get_copies(memory) {
                    get_copies(choice.next_memory)
                        .for_each(|column| logits[row][column] += increment);
                }
            }
        }
        self.with_updated_probabilities()
    }

    fn with_updated_probabilities(mut self) -> Self {
        for actions in self.layout.ranges() {
            (0..self.state_count).for_each(|memory| self.apply_softmax(actions.clone(), memory));
        }
        self
    }

    /// Sets the probabilities of the rule for `actions` and `memory` to the softmax of its logits.
    #[inline(always)]
    fn apply_softmax(&mut self, actions: Range<usize>, memory: usize) {
        let (logits, probabilities) =
            (&self.logits[actions.clone()], &mut self.probabilities[actions]);
        let (mut max_logits, mut sums) = ([f32::MIN; K], [0.0; K]);
        for action_logits in logits {
            prevent_loop_vectorization();
            max_logits = std::array::from_fn(|j| max_logits[j].max(action_logits[memory][j]));
        }
        let max_logit = max_logits[..self.state_count].iter().copied().fold(f32::MIN, f32::max);
        for (weights, action_logits) in probabilities.iter_mut().zip(logits) {
            prevent_loop_vectorization();
            for j in 0..K {
                let weight =
                    approximate_exp((action_logits[memory][j] - max_logit).max(MIN_SHIFTED_LOGIT));
                weights[memory][j] = if j < self.state_count { weight } else { 0.0 };
                sums[j] += weights[memory][j];
            }
        }
        let scale = 1.0 / sums.iter().sum::<f32>();
        for weights in probabilities {
            weights[memory] = weights[memory].map(|weight| scale * weight);
        }
    }

    /// Returns the expectation of `gradient` under the rule for `actions` and `memory`.
    #[inline(always)]
    fn compute_baseline(
        &self,
        gradient: &[Matrix<K>],
        actions: Range<usize>,
        memory: usize,
    ) -> f32 {
        let mut sums: Fiber<K> = [0.0; K];
        for action in actions {
            prevent_loop_vectorization();
            let (probabilities, derivatives) =
                (self.probabilities[action][memory], gradient[action][memory]);
            sums = std::array::from_fn(|j| sums[j] + probabilities[j] * derivatives[j]);
        }
        sums.iter().sum()
    }

    /// Takes one ascent step. `gradient` is with respect to the probabilities, and `value` is the
    /// controller's current value. Every logit also shrinks by the fraction `weight_decay`.
    pub fn apply_adam_step(&mut self, gradient: &[Matrix<K>], value: f64, weight_decay: f64) {
        self.step_count += 1;
        let step_size = LEARNING_RATE / (1.0 - BETA_1.powi(self.step_count));
        let bias_correction = 1.0 / (1.0 - BETA_2.powi(self.step_count));
        let epsilon = (RELATIVE_EPSILON * value.abs() + ABSOLUTE_EPSILON) as f32;
        let weight_decay = weight_decay as f32;
        Isa::selected().run(
            #[inline(always)]
            || {
                for actions in self.layout.ranges() {
                    for memory in 0..self.state_count {
                        let baseline = self.compute_baseline(gradient, actions.clone(), memory);
                        for action in actions.clone() {
                            prevent_loop_vectorization();
                            let (probabilities, derivatives) =
                                (self.probabilities[action][memory], gradient[action][memory]);
                            let Moments { first_moment, second_moment } = &mut self.moments[action];
                            let (means, mean_squares) =
                                (&mut first_moment[memory], &mut second_moment[memory]);
                            let logits = &mut self.logits[action][memory];
                            for j in 0..K {
                                let logit_gradient = probabilities[j] * (derivatives[j] - baseline);
                                means[j] += (1.0 - BETA_1) * (logit_gradient - means[j]);
                                mean_squares[j] += (1.0 - BETA_2)
                                    * (logit_gradient * logit_gradient - mean_squares[j]);
                                let denominator =
                                    (bias_correction * mean_squares[j]).sqrt() + epsilon;
                                logits[j] +=
                                    step_size * means[j] / denominator - weight_decay * logits[j];
                            }
                        }
                        self.apply_softmax(actions.clone(), memory);
                    }
                }
            },
        );
    }

    /// Adds uniform noise of at most `amplitude` to every logit. The next step updates the
    /// probabilities.
    pub fn add_noise(&mut self, amplitude: f64, rng: &mut Rng) {
        for logit in self.logits.as_flattened_mut().as_flattened_mut() {
            *logit += rng.sample_range((-amplitude, amplitude)) as f32;
        }
    }

    /// Returns a sparse controller. Each rule retains the choices whose probability is at least
    /// `min_fraction` times the rule's largest probability.
    pub fn to_controller(&self, min_fraction: f64) -> Controller {
        let make_rule = |matrices: &[Matrix<K>], memory: usize| {
            let make_choice = |index: usize| Choice {
                action: (index / K) as u32,
                next_memory: (index % K) as u32,
                probability: matrices[index / K][memory][index % K].into(),
            };
            let mut rule: Rule = (0..matrices.len() * K).map(make_choice).collect();
            let max_probability = rule.iter().map(|choice| choice.probability).fold(0.0, f64::max);
            rule.retain(|choice| choice.probability >= min_fraction * max_probability);
            let sum: f64 = rule.iter().map(|choice| choice.probability).sum();
            rule.iter_mut().for_each(|choice| choice.probability /= sum);
            rule
        };
        let make_rules = |actions: Range<usize>| {
            let matrices = &self.probabilities[actions];
            (0..self.state_count).map(|memory| make_rule(matrices, memory)).collect()
        };
        Controller { rules: self.layout.ranges().map(make_rules).collect() }
    }
}
