//! Initial controllers for local search: blind, random, perturbed and periodic ones. All are
//! complete, which means that they have a rule for every infoset and memory state.

use std::ops::Range;

use hashbrown::HashMap;

use crate::model::controller::sparse::{Controller, Rule, make_deterministic_rule};
use crate::model::graph::Graph;
use crate::model::infosets::{Infoset, Labels, Layout};
use crate::numerics::rng::Rng;

/// The maximum number of time steps in a resampled window, and in the period of a periodic
/// extension.
const MAX_WINDOW_LENGTH: usize = 6;

fn sample_rule(action_count: usize, state_count: u32, rng: &mut Rng) -> Rule {
    make_deterministic_rule(
        rng.sample_index(action_count) as u32,
        rng.sample_index(state_count as usize) as u32,
    )
}

/// Returns the time step of `infoset`, which is 0 if the problem has no horizon.
fn get_time_step(infoset: &Infoset) -> u32 {
    infoset.view.as_ref().map_or(0, |view| view.step)
}

impl Controller {
    /// Returns a controller with at most `max_states` memory states, each of which is a blind
    /// policy: it repeats one action regardless of the observations.
    pub fn new_blind(layout: &Layout, max_states: usize) -> Self {
        let state_count =
            layout.ranges().map(|actions| actions.len()).max().unwrap_or(1).min(max_states);
        let make_rules = |actions: Range<usize>| {
            (0..state_count)
                .map(|memory| {
                    make_deterministic_rule((memory % actions.len()) as u32, memory as u32)
                })
                .collect()
        };
        Self { rules: layout.ranges().map(make_rules).collect() }
    }

    /// Returns a deterministic controller with `state_count` memory states and uniformly random
    /// rules.
    pub fn new_random(layout: &Layout, state_count: u32, rng: &mut Rng) -> Self {
        let sample_rules = |actions: Range<usize>| {
            (0..state_count).map(|_| sample_rule(actions.len(), state_count, rng)).collect()
        };
        Self { rules: layout.ranges().map(sample_rules).collect() }
    }

    /// Completes the controller. Each missing rule becomes a copy of the first defined rule of its
    /// infoset, including that rule's next memory state.
    pub fn fill_missing_rules(mut self, labels: &Labels) -> Self {
        let state_count = self.max_state_count(labels) as usize;
        for rules in &mut self.rules {
            let default_rule =
                rules.iter().find(|rule| !rule.is_empty()).cloned().unwrap_or_default();
            rules.resize(state_count, Rule::new());
            rules
                .iter_mut()
                .filter(|rule| rule.is_empty())
                .for_each(|rule| rule.clone_from(&default_rule));
        }
        self.complete(labels)
    }

    /// Replaces some rules by random ones: all rules in a window of time steps if the problem has a
    /// horizon, and otherwise a random fraction of all rules.
    pub fn resample_rules(mut self, graph: &Graph, rng: &mut Rng) -> Self {
        let infosets = &graph.labels().infosets;
        let horizon = infosets.iter().map(get_time_step).max().unwrap_or(0) + 1;
        let window_length = 1 + rng.sample_index(MAX_WINDOW_LENGTH) as u32;
        // The first and last windows are sampled more often, because a periodic policy is
        // suboptimal there.
        let random_step = rng.sample_index(horizon as usize) as u32;
        let window_start =
            *rng.choose(&[0, horizon.saturating_sub(window_length), random_step, random_step]);
        let resample_probability =
            if horizon > 1 { 1.0 } else { 0.05 + 0.5 * rng.sample_unit().powi(2) };
        for ((infoset, actions), rules) in
            infosets.iter().zip(graph.layout().ranges()).zip(&mut self.rules)
        {
            let state_count = rules.len() as u32;
            let is_in_window =
                (window_start..window_start + window_length).contains(&get_time_step(infoset));
            for rule in rules.iter_mut().filter(|_| is_in_window) {
                if rng.sample_unit() < resample_probability {
                    *rule = sample_rule(actions.len(), state_count, rng);
                }
            }
        }
        self
    }

    /// Returns a controller that repeats the rules of a random window of time steps until the
    /// horizon.
    pub fn sample_periodic_extension(&self, graph: &Graph, rng: &mut Rng) -> Self {
        let infosets = &graph.labels().infosets;
        let horizon = infosets.iter().map(get_time_step).max().unwrap_or(0) + 1;
        let period = 1 + rng.sample_index(MAX_WINDOW_LENGTH) as u32;
        let window_start =
            1 + rng.sample_index(horizon.saturating_sub(period).max(1) as usize) as u32;
        // Either all steps before the window are unchanged, or the repetition starts at step 1 with
        // a random phase.
        let (prefix_length, phase) = if rng.sample_unit() < 0.5 {
            (window_start, 0)
        } else {
            (1, rng.sample_index(period as usize) as u32)
        };
        let make_key = |infoset: &Infoset, time_step| {
            (infoset.agent, time_step, infoset.view.as_ref().map(|view| view.observation.clone()))
        };
        let infoset_indices: HashMap<_, usize> = infosets
            .iter()
            .map(|infoset| make_key(infoset, get_time_step(infoset)))
            .zip(0..)
            .collect();
        let copy_rules = |(index, infoset): (usize, &Infoset)| {
            let source_index = get_time_step(infoset)
                .checked_sub(prefix_length)
                .and_then(|offset| {
                    infoset_indices
                        .get(&make_key(infoset, window_start + (offset + phase) % period))
                })
                .filter(|&&source_index| infosets[source_index].action_set == infoset.action_set);
            self.rules[*source_index.unwrap_or(&index)].clone()
        };
        Self { rules: infosets.iter().enumerate().map(copy_rules).collect() }
    }
}
