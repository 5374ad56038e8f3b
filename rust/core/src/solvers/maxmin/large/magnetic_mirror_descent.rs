//! Magnetic mirror descent with a uniform magnet (Sokota et al., 2023).
//!
//! A step updates one side of a [`Profile`] in place. The logits `z` of each of its rules move by
//! the actions' expected values `q` at that rule:
//!
//! ```text
//! z  <-  (z + rate * q) / (1 + rate * temperature)
//! ```
//!
//! At a fixed point, each side's strategy is a softmax of its values at that temperature. The
//! result is the last iterate, since a side with imperfect recall cannot play an average of
//! iterates.

use std::ops::Range;

use super::profile::{Logit, Profile, softmax};
use crate::evaluation::layered::{FIXED_RULE, Layer, LayeredGraph, NodeGroup};
use crate::numerics::simd::blocked_dot;
use crate::runtime::heuristics::Heuristic;

/// Up to this many rules are updated on one thread.
const MIN_PARALLEL_RULES: usize = 512;
/// A rule with fewer visits is not updated, since its action values have lost their precision.
const MIN_VISITS: f64 = 1e-200;
/// A rule's rate multiplier is scaled by `RATE_DECREASE` when its update reverses direction, and
/// otherwise by `RATE_INCREASE`, as in Rprop (Riedmiller and Braun). The multiplier stays between
/// `MIN_RATE_MULTIPLIER` and 1.
const RATE_DECREASE: f32 = 0.5;
const RATE_INCREASE: f32 = 1.05;
const MIN_RATE_MULTIPLIER: f32 = 0.01;

#[derive(Clone, Copy)]
pub struct UpdateParameters {
    pub is_adversary: bool,
    /// The learning rate, in inverse units of utility.
    pub rate: f64,
    /// The temperature, in units of utility.
    pub temperature: f64,
    /// Whether a rule's rate decreases when its update overshoots.
    pub is_adaptive: bool,
}

/// A rule with the node groups that contribute to its gradient.
struct RuleGroups {
    rule: u32,
    weights: Range<usize>,
    /// A range of [`MirrorDescent::groups`].
    groups: Range<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct GroupLocation {
    layer_index: u32,
    group_index: u32,
}

/// The rule index and the buffers for mirror descent on one profile.
#[derive(Default)]
pub struct MirrorDescent {
    /// The team's rules and the adversary's, each in the order of their weights.
    rule_groups: [Vec<RuleGroups>; 2],
    groups: Vec<GroupLocation>,
    reach: Vec<f64>,
    values: Vec<f64>,
    /// For each rule, whether evaluations and updates skip it.
    is_skipped: Vec<bool>,
}

struct ParallelUpdate<'a> {
    descent: &'a MirrorDescent,
    layers: Vec<&'a Layer>,
    update: UpdateParameters,
}

impl MirrorDescent {
    /// Lists each rule's node groups. Must be called whenever `profile` has new rules.
    ///
    /// The gradient of an opponent's infoset also includes the groups of its histories. Histories
    /// are dropped and added in every round, and a new one is initialised from its infoset.
    pub fn index_rules(&mut self, profile: &Profile, opponent_is_adversary: bool) {
        let mut assignments = Vec::new();
        for (layer_index, layer) in (0..).zip(profile.game.layers()) {
            for (group_index, group) in
                (0..).zip(layer.groups()).filter(|(_, group)| group.rule != FIXED_RULE)
            {
                let infoset = profile.infosets[group.rule as usize];
                let is_opponent_history = infoset != group.rule
                    && profile.is_adversary[infoset as usize] == opponent_is_adversary;
                let location = GroupLocation { layer_index, group_index };
                assignments.push((group.rule, location));
                assignments.extend(
                    (is_opponent_history && Heuristic::StrategyProjection.is_enabled())
                        .then_some((infoset, location)),
                );
            }
        }
        assignments.sort_unstable();
        (self.rule_groups, self.groups, self.is_skipped) = Default::default();
        for chunk in assignments.chunk_by(|(left, _), (right, _)| left == right) {
            let ((rule, _), first_group) = (chunk[0], self.groups.len());
            self.groups.extend(chunk.iter().map(|&(_, location)| location));
            let (weights, groups) =
                (profile.rules[rule as usize].clone(), first_group..self.groups.len());
            self.rule_groups[usize::from(profile.is_adversary[rule as usize])].push(RuleGroups {
                rule,
                weights,
                groups,
            });
        }
        self.reach.resize(profile.game.num_nodes(), 0.0);
        self.values.resize(profile.game.num_nodes(), 1.0);
    }

    /// Computes each node's reach and value under `weights`, and returns the utility.
    pub fn evaluate(&mut self, game: &LayeredGraph, weights: &[f64]) -> f64 {
        let Self { reach, values, is_skipped, .. } = self;
        let propagate_reach = || {
            reach.fill(0.0);
            reach[game.root() as usize] = 1.0;
            game.layers().rev().for_each(|layer| layer.propagate_reach(weights, is_skipped, reach));
        };
        rayon::join(propagate_reach, || {
            game.layers().for_each(|layer| layer.evaluate(weights, is_skipped, values))
        });
        values[game.root() as usize]
    }

    /// Runs one mirror descent step for the side that `update` names.
    pub fn step(&mut self, profile: &mut Profile, update: UpdateParameters) {
        let Profile { game, weights, logits, .. } = profile;
        self.evaluate(game, weights);
        let parallel_update =
            ParallelUpdate { descent: self, layers: game.layers().collect(), update };
        parallel_update.update_rules(
            &self.rule_groups[usize::from(update.is_adversary)],
            0,
            logits,
            weights,
        );
    }

    /// Skips, from now on, the rules that had fewer than `min_visits` visits in the last
    /// evaluation. That evaluation must not have skipped any rule.
    pub fn skip_rules_below(&mut self, profile: &Profile, min_visits: f64) {
        let mut visits = vec![0.0; profile.rules.len()];
        for (_, group) in profile.game.groups().filter(|(_, group)| group.rule != FIXED_RULE) {
            visits[group.rule as usize] += self.reach[group.nodes()].iter().sum::<f64>();
        }
        self.is_skipped = visits.into_iter().map(|visit_count| visit_count < min_visits).collect();
    }

    pub fn reset_skipped_rules(&mut self) {
        self.is_skipped.clear();
    }

    /// Returns the mean absolute advantage of the chosen action over all decisions, after
    /// [`Self::evaluate`].
    pub fn compute_mean_advantage(&self, game: &LayeredGraph, weights: &[f64]) -> f64 {
        let (mut sum, mut visits) = (0.0, 0.0);
        for (layer, group) in
            game.groups().filter(|(_, group)| group.rule != FIXED_RULE && group.weights().len() > 1)
        {
            for (node, children) in layer.nodes_with_children(group) {
                let compute_absolute_advantage =
                    |&child: &u32| (self.values[child as usize] - self.values[node]).abs();
                let weighted_advantages = weights[group.weights()]
                    .iter()
                    .zip(children)
                    .map(|(weight, child)| weight * compute_absolute_advantage(child));
                sum += self.reach[node] * weighted_advantages.sum::<f64>();
                visits += self.reach[node];
            }
        }
        if visits > 0.0 { sum / visits } else { 0.0 }
    }

    /// Returns the gradient for a strategy with `action_count` actions, after [`Self::evaluate`].
    /// The adversary's entries are 0.
    pub fn compute_team_gradient(&self, profile: &Profile, action_count: usize) -> Vec<f64> {
        let mut gradient = vec![0.0; action_count];
        for (layer, group) in
            profile.game.groups().filter(|(_, group)| !group.is_selected(&profile.is_adversary))
        {
            if let Some(sums) = gradient.get_mut(group.weights()) {
                layer.add_gradient(group, &self.reach, &self.values, sums);
            }
        }
        gradient
    }
}

impl UpdateParameters {
    /// Updates one rule, whose actions have the expected `values` for its side.
    #[inline(always)]
    fn apply(self, values: &mut [f64], logits: &mut [Logit], weights: &mut [f64]) {
        // The update direction is the action value minus the magnet's regularisation term.
        values
            .iter_mut()
            .zip(&*logits)
            .for_each(|(value, logit)| *value -= self.temperature * logit.value);
        let mut rate_multiplier = logits[0].rate_multiplier;
        if self.is_adaptive {
            let (mean, mut agreement) = (blocked_dot(values, weights), 0.0);
            for ((value, logit), weight) in values.iter().zip(&mut *logits).zip(&*weights) {
                agreement += weight * (value - mean) * f64::from(logit.change);
                logit.change = ((value - mean) * self.rate) as f32;
            }
            rate_multiplier = (rate_multiplier
                * if agreement < 0.0 { RATE_DECREASE } else { RATE_INCREASE })
            .clamp(MIN_RATE_MULTIPLIER, 1.0);
        }
        let rate = self.rate * f64::from(rate_multiplier);
        let step_size = rate / (1.0 + rate * self.temperature);
        for (value, logit) in values.iter().zip(&mut *logits) {
            (logit.value, logit.rate_multiplier) =
                (logit.value + step_size * value, rate_multiplier);
        }
        softmax(logits, weights);
    }
}

impl ParallelUpdate<'_> {
    fn groups(&self, rule_group: &RuleGroups) -> impl Iterator<Item = (&Layer, &NodeGroup)> {
        self.descent.groups[rule_group.groups.clone()].iter().map(|location| {
            let layer = self.layers[location.layer_index as usize];
            (layer, &layer.groups()[location.group_index as usize])
        })
    }

    /// Updates the rules in `rule_groups`. The slices `logits` and `weights` start at index
    /// `first_weight`.
    fn update_rules(
        &self,
        rule_groups: &[RuleGroups],
        first_weight: usize,
        logits: &mut [Logit],
        weights: &mut [f64],
    ) {
        if rule_groups.len() > MIN_PARALLEL_RULES {
            let (left, right) = rule_groups.split_at(rule_groups.len() / 2);
            let middle = right[0].weights.start;
            let (left_logits, right_logits) = logits.split_at_mut(middle - first_weight);
            let (left_weights, right_weights) = weights.split_at_mut(middle - first_weight);
            rayon::join(
                || self.update_rules(left, first_weight, left_logits, left_weights),
                || self.update_rules(right, middle, right_logits, right_weights),
            );
            return;
        }
        let MirrorDescent { reach, values, is_skipped, .. } = self.descent;
        let sign = if self.update.is_adversary { -1.0 } else { 1.0 };
        let mut sums = Vec::new();
        for rule_group in rule_groups
            .iter()
            .filter(|rule_group| is_skipped.get(rule_group.rule as usize) != Some(&true))
        {
            sums.clear();
            sums.resize(rule_group.weights.len(), 0.0);
            let add_gradient =
                |(layer, group): (&Layer, _)| layer.add_gradient(group, reach, values, &mut sums);
            let visits: f64 = self.groups(rule_group).map(add_gradient).sum();
            if visits > MIN_VISITS {
                let weight_range =
                    rule_group.weights.start - first_weight..rule_group.weights.end - first_weight;
                let scale = sign / visits;
                sums.iter_mut().for_each(|sum| *sum *= scale);
                self.update.apply(
                    &mut sums,
                    &mut logits[weight_range.clone()],
                    &mut weights[weight_range],
                );
            }
        }
    }
}
