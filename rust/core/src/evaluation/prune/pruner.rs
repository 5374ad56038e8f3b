//! Decides when pruning reduces the work of a run or a batch of runs, and caches the pruned circuit
//! while it remains valid.

use super::support_filter::Timed;
use crate::evaluation::circuit::Circuit;
use crate::runtime::heuristics::Heuristic;

/// The minimum size of a circuit to prune. A smaller one is evaluated faster than it is analysed.
const MIN_CIRCUIT_SIZE: usize = 4_096;
/// A pruned circuit is pruned again if at most this fraction of it remains.
const MAX_REPRUNE_FRACTION: f64 = 0.8;
/// Below this live fraction, the delay before pruning is proportional to the pruned circuit's size.
const SMALL_LIVE_FRACTION: f64 = 0.04;
/// An action counts as recently played during the last `1 / RECENT_WINDOW_DIVISOR` of the
/// iterations.
const RECENT_WINDOW_DIVISOR: u32 = 8;

#[derive(Debug, Default)]
pub struct Pruner {
    iteration: u32,
    /// 1 for each action in the current support.
    support_mask: Vec<u8>,
    /// The last iteration in which each action was in the support, or was predicted to enter it.
    last_played: Vec<u32>,
    /// 1 for each action whose probability is assumed to remain 0.
    zero_mask: Vec<u8>,
    pruned: Option<Circuit>,
    /// Whether a circuit for `zero_mask` is to be built on the next call of [`Self::get_circuit`].
    needs_build: bool,
    next_check_iteration: u32,
    /// The fraction of the full circuit that was live at the last check.
    live_fraction: Option<f64>,
}

impl Pruner {
    /// Records the `support` of the next strategy. Returns whether [`Self::get_circuit`] will
    /// return a pruned circuit for it.
    ///
    /// A pruned circuit may have at most `max_fraction` of the size of `circuit`. Unless it is
    /// small, building it costs about as much as `min_stable_iterations` iterations save, so the
    /// support must have been stable for that long.
    #[inline(always)]
    pub fn update_support(
        &mut self,
        circuit: &Circuit,
        support: impl Iterator<Item = bool>,
        max_fraction: f64,
        min_stable_iterations: u32,
    ) -> bool {
        if circuit.size() < MIN_CIRCUIT_SIZE
            || circuit.has_cycles()
            || !Heuristic::SupportPruning.is_enabled()
        {
            return false;
        }
        self.iteration = self.iteration.saturating_add(1);
        let is_first_call = self.zero_mask.is_empty();
        let action_count = circuit.layout().num_actions();
        self.support_mask.resize(action_count, 0);
        self.last_played.resize(action_count, 0);
        self.zero_mask.resize(action_count, 0);
        // The loops are separate so that the second one vectorises.
        for (flag, is_played) in self.support_mask.iter_mut().zip(support) {
            *flag = u8::from(is_played);
        }
        let mut invalidated = 0;
        for ((last_iteration, &is_zero), &is_played) in
            self.last_played.iter_mut().zip(&self.zero_mask).zip(&self.support_mask)
        {
            *last_iteration = (*last_iteration).max(self.iteration * u32::from(is_played));
            invalidated |= is_played & is_zero;
        }
        if is_first_call || invalidated == 1 {
            self.pruned = None;
            self.needs_build = false;
            self.zero_mask = self.find_inactive_actions();
            let relative_cost = self
                .live_fraction
                .map_or(1.0, |fraction| (fraction / SMALL_LIVE_FRACTION).min(1.0));
            self.next_check_iteration = self
                .iteration
                .saturating_add((relative_cost * f64::from(min_stable_iterations)) as u32);
        }
        if self.iteration >= self.next_check_iteration {
            self.schedule_build(circuit, max_fraction, min_stable_iterations);
        }
        self.needs_build || self.pruned.is_some()
    }

    /// Marks `actions` as likely to enter the support, so that the next pruned circuit includes
    /// them.
    pub fn predict_support(&mut self, actions: impl Iterator<Item = usize>) {
        if !self.last_played.is_empty() {
            actions.for_each(|action| self.last_played[action] = self.iteration.saturating_add(1));
        }
    }

    /// Returns 1 for each action that was not played recently. Recently played actions tend to
    /// return to the support.
    fn find_inactive_actions(&self) -> Vec<u8> {
        let cutoff_iteration = self.iteration - self.iteration / RECENT_WINDOW_DIVISOR;
        self.last_played
            .iter()
            .map(|&last_iteration| u8::from(last_iteration < cutoff_iteration))
            .collect()
    }

    /// Schedules a build if pruning, or pruning the pruned circuit again, removes enough nodes.
    fn schedule_build(&mut self, circuit: &Circuit, max_fraction: f64, min_stable_iterations: u32) {
        self.next_check_iteration =
            self.iteration.saturating_add(min_stable_iterations + self.iteration / 4);
        let mut zero_mask = self.find_inactive_actions();
        if self.pruned.is_some() {
            zero_mask
                .iter_mut()
                .zip(&self.zero_mask)
                .for_each(|(is_zero, was_zero)| *is_zero |= was_zero);
        }
        self.needs_build = match &self.pruned {
            Some(pruned) => pruned.estimate_live_fraction(&zero_mask) <= MAX_REPRUNE_FRACTION,
            None => {
                *self.live_fraction.insert(circuit.estimate_live_fraction(&zero_mask))
                    <= max_fraction
            }
        };
        if self.needs_build || self.pruned.is_none() {
            self.zero_mask = zero_mask;
        }
    }

    /// Returns the smallest circuit that is valid for the last recorded support, building it if
    /// needed.
    pub fn get_circuit<'a>(&'a mut self, circuit: &'a Circuit) -> Timed<&'a Circuit> {
        let mut seconds = 0.0;
        if std::mem::take(&mut self.needs_build) {
            let pruned =
                self.pruned.as_ref().unwrap_or(circuit).restrict_to_support(&self.zero_mask);
            self.pruned = Some(pruned.result);
            seconds = pruned.seconds;
        }
        Timed { result: self.pruned.as_ref().unwrap_or(circuit), seconds }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SolveContext;
    use crate::evaluation::CompileOptions;
    use crate::tests::support::make_random_tree;

    /// Every infoset plays its first action, until one infoset adds its second action to the
    /// support.
    #[test]
    fn pruned_circuit_stays_valid_only_if_the_new_action_was_predicted() {
        let context = &SolveContext::default();
        let options = CompileOptions { merge_equal_nodes: false, ..CompileOptions::default() };
        let circuit = Circuit::compile(&make_random_tree(2, 9, 12, 6), options, context).unwrap();
        assert!(circuit.size() >= MIN_CIRCUIT_SIZE, "{}", circuit.size());
        let layout = circuit.layout();
        let mut initial_strategy = vec![0.0; layout.num_actions()];
        layout.ranges().for_each(|actions| initial_strategy[actions.start] = 1.0);
        let new_action = layout.ranges().find(|actions| actions.len() > 1).unwrap().start + 1;
        let mut final_strategy = initial_strategy.clone();
        final_strategy[new_action - 1..=new_action].fill(0.5);
        for is_predicted in [false, true] {
            let (mut pruner, mut was_pruned) = (Pruner::default(), Vec::new());
            for x in std::iter::repeat_n(&initial_strategy, 20).chain([&final_strategy]) {
                pruner.predict_support(is_predicted.then_some(new_action).into_iter());
                pruner.update_support(&circuit, x.iter().map(|&x| x > 0.0), 0.5, 4);
                was_pruned.push(pruner.pruned.is_some());
                let actual = pruner
                    .get_circuit(&circuit)
                    .result
                    .compute_value_and_gradient(x, context)
                    .unwrap();
                assert_eq!(actual, circuit.compute_value_and_gradient(x, context).unwrap());
            }
            assert_eq!(was_pruned[19..], [true, is_predicted]);
        }
    }
}
