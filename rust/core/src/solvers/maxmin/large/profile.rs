//! The strategy profile of both sides, in a game where each may remember some of its histories.

use std::ops::Range;

use crate::evaluation::layered::{LayeredGraph, WeightedGame};
use crate::model::graph::Graph;
use crate::model::tree::drop_small_probabilities;
use crate::{Result, SolveContext};

/// The minimum of a logit relative to its rule's largest. Every action thus keeps a positive
/// probability from which it can recover, and every infoset has a belief.
const MIN_LOGIT: f64 = -24.0;

/// The first rules are the problem's infosets, and the first weights are a strategy of the problem.
#[derive(Clone)]
pub struct Profile {
    pub game: LayeredGraph,
    /// Each rule's range in `weights` and `logits`.
    pub rules: Vec<Range<usize>>,
    /// For each rule, the infoset to which it belongs.
    pub infosets: Vec<u32>,
    /// For each rule, whether it is the adversary's.
    pub is_adversary: Vec<bool>,
    pub weights: Vec<f64>,
    pub logits: Vec<Logit>,
}

/// An action's logit, with its last change and the multiplier of its rule's learning rate.
#[derive(Clone, Copy)]
pub struct Logit {
    pub value: f64,
    pub change: f32,
    pub rate_multiplier: f32,
}

/// Returns `(1 + logit / 64)^64`, which is much faster than `exp` and accurate enough for a
/// softmax.
#[inline(always)]
fn approximate_exp(logit: f64) -> f64 {
    (0..6).fold(1.0 + logit / 64.0, |power, _| power * power)
}

/// Shifts `logits` so that the largest is 0, and writes their softmax to `probabilities`.
#[inline(always)]
pub fn softmax(logits: &mut [Logit], probabilities: &mut [f64]) {
    let (max_logit, mut total) =
        (logits.iter().map(|logit| logit.value).fold(f64::MIN, f64::max), 0.0);
    for (logit, probability) in logits.iter_mut().zip(&mut *probabilities) {
        logit.value = (logit.value - max_logit).max(MIN_LOGIT);
        *probability = approximate_exp(logit.value);
        total += *probability;
    }
    let scale = 1.0 / total;
    probabilities.iter_mut().for_each(|probability| *probability *= scale);
}

impl Profile {
    /// Creates the profile in which both sides act uniformly on their infosets.
    pub fn new(graph: &Graph, adversary: u32, context: &SolveContext) -> Result<Self> {
        let WeightedGame { game, weights } = WeightedGame::new(graph, context)?;
        let rules = graph.layout().ranges();
        let is_adversary =
            graph.labels().infosets.iter().map(|infoset| infoset.agent == adversary).collect();
        Ok(Self {
            game,
            rules: rules.collect(),
            infosets: (0..graph.layout().num_infosets() as u32).collect(),
            is_adversary,
            logits: vec![Logit { value: 0.0, change: 0.0, rate_multiplier: 1.0 }; weights.len()],
            weights,
        })
    }

    /// Returns, for each rule, whether it belongs to the side given by `is_adversary`.
    pub fn make_owner_mask(&self, is_adversary: bool) -> Vec<bool> {
        self.is_adversary
            .iter()
            .map(|&is_adversary_rule| is_adversary_rule == is_adversary)
            .collect()
    }

    /// Sets the logits so that both sides approximate the problem's strategy `x`.
    pub fn initialize_from_strategy(&mut self, x: &[f64]) {
        for weights in &self.rules {
            let logits = &mut self.logits[weights.clone()];
            for (logit, &probability) in logits.iter_mut().zip(&x[weights.clone()]) {
                logit.value = 64.0 * (libm::pow(probability, 1.0 / 64.0) - 1.0);
            }
            softmax(logits, &mut self.weights[weights.clone()]);
        }
    }

    /// Copies the strategies of this profile's rules from `refined`, which must extend this
    /// profile.
    pub fn copy_strategies_from(&mut self, refined: &Self) {
        let weight_count = self.weights.len();
        self.weights.copy_from_slice(&refined.weights[..weight_count]);
        self.logits.copy_from_slice(&refined.logits[..weight_count]);
    }

    /// Adds a rule for a history of `infoset`, initialised from the range `weights` of `source`.
    /// Returns the rule's index.
    pub fn add_rule(&mut self, infoset: u32, source: &Self, weights: Range<usize>) -> u32 {
        let first_weight = self.weights.len();
        self.weights.extend(&source.weights[weights.clone()]);
        self.logits.extend(&source.logits[weights]);
        self.rules.push(first_weight..self.weights.len());
        self.infosets.push(infoset);
        self.is_adversary.push(self.is_adversary[infoset as usize]);
        self.rules.len() as u32 - 1
    }

    /// Returns the weights without those probabilities of one side that are below `min_ratio` times
    /// their rule's largest.
    pub fn threshold_weights(&self, is_adversary: bool, min_ratio: f64) -> Vec<f64> {
        let mut weights = self.weights.clone();
        for (rule, _) in self
            .rules
            .iter()
            .zip(&self.is_adversary)
            .filter(|&(_, &is_adversary_rule)| is_adversary_rule == is_adversary)
        {
            drop_small_probabilities(&mut weights[rule.clone()], min_ratio);
        }
        weights
    }
}
