//! A depth-first branch and bound over the responder's histories, which stores only the current
//! path.
//!
//! A history's value is that of its best action. An action's value is its reward plus the expected
//! value of the child histories. Each value starts at its QMDP upper bound and decreases as the
//! search expands its descendants. An action is pruned once its value is at most `alpha`, the
//! threshold below which it cannot affect an ancestor, as in Ballard's *-minimax. So the values are
//! upper bounds whenever the search stops.

use std::ops::Range;

use super::bayes_filter::{BayesFilter, WeightedNode, get_successors, sum_probabilities};
use super::shared_state::Responder;
use super::transposition_table::{BeliefKey, BeliefValue, make_key};
use crate::SolveContext;
use crate::numerics::rng::Rng;
use crate::runtime::heuristics::Heuristic;

/// An action is pruned if its upper bound exceeds the threshold by at most this fraction of the
/// bound.
const RELATIVE_TIE_TOLERANCE: f64 = 1e-14;
const TERMS_PER_DEADLINE_CHECK: usize = 1 << 14;
/// After a search has summed `LONG_SEARCH_TERMS` terms, it stores only values that took at least
/// `MIN_TERMS_TO_STORE` terms. Cheaper values would evict the others from the transposition table.
const LONG_SEARCH_TERMS: usize = 4_000_000;
const MIN_TERMS_TO_STORE: usize = 256;
const MAX_EXPLORED_ACTIONS: usize = 50_000;

/// An action that the search has expanded.
#[derive(Clone, Copy, Debug)]
pub struct ExploredAction {
    /// The index of the preceding action in the same list, or `None` at the root.
    pub parent_index: Option<u32>,
    pub rule: u32,
    pub action: u32,
}

#[derive(Clone, Copy)]
pub struct SearchLimits {
    /// A history with less reach is not expanded, and keeps its upper bound.
    pub min_reach: f64,
    /// The limit on [`HistorySearch::term_count`], which accumulates over all calls.
    pub max_terms: usize,
}

/// A child history of the action being expanded.
#[derive(Clone)]
struct History {
    /// The history's ranges in the search's `belief_nodes` and `upper_bounds`.
    belief: Range<usize>,
    upper_bounds: Range<usize>,
    probability: f64,
    belief_value: BeliefValue,
}

/// A history on the current path.
struct Frame {
    history: History,
    key: BeliefKey,
    reach: f64,
    alpha: f64,
    /// Whether the history's actions are added to `explored_actions`.
    is_recorded: bool,
    /// The index in `explored_actions` of the action that led to the history.
    parent_index: Option<u32>,
    /// The search's counters when it entered the history.
    initial_truncated_count: usize,
    initial_term_count: usize,
    /// The highest exact value of an expanded action.
    best_exact_value: f64,
    /// The highest upper bound of an expanded action.
    best_upper_bound: f64,
    expansion: ActionExpansion,
}

/// The lengths of the search's stacks before an action was expanded.
#[derive(Clone, Copy, Default)]
struct StackLengths {
    histories: usize,
    belief_nodes: usize,
    upper_bounds: usize,
}

/// The action being expanded.
#[derive(Default)]
struct ActionExpansion {
    action: u32,
    /// The action's index in `explored_actions`, if it is recorded.
    explored_index: Option<u32>,
    reward: f64,
    /// The current upper bound on the action's value.
    value: f64,
    stack_lengths: StackLengths,
    /// The index in `histories` of the next child to search.
    next_child: usize,
}

pub struct HistorySearch<'a> {
    responder: &'a Responder<'a>,
    filter: BayesFilter<'a>,
    path: Vec<Frame>,
    histories: Vec<History>,
    belief_nodes: Vec<WeightedNode<'a>>,
    upper_bounds: Vec<f64>,
    limits: SearchLimits,
    /// The number of histories left at their upper bounds because of `limits`.
    truncated_count: usize,
    /// `Some` for an additional thread's search, which visits child histories in random order.
    pub shuffle_rng: Option<Rng>,
    /// The actions expanded at histories with at least this reach are added to `explored_actions`.
    pub min_recorded_reach: f64,
    pub explored_actions: Vec<ExploredAction>,
    /// The total number of terms summed.
    pub term_count: usize,
    /// The largest number of terms in one belief update.
    pub max_step_terms: usize,
}

impl<'a> HistorySearch<'a> {
    pub fn new(responder: &'a Responder<'a>) -> Self {
        Self {
            responder,
            filter: BayesFilter::new(responder.game, responder.is_owned),
            path: Vec::new(),
            histories: Vec::new(),
            belief_nodes: Vec::new(),
            upper_bounds: Vec::new(),
            limits: SearchLimits { min_reach: 0.0, max_terms: 0 },
            truncated_count: 0,
            shuffle_rng: None,
            min_recorded_reach: f64::INFINITY,
            explored_actions: Vec::new(),
            term_count: 0,
            max_step_terms: 0,
        }
    }

    /// Returns the value of `belief`, with its probabilities normalised to sum to 1.
    pub fn compute_value(
        &mut self,
        belief: &[WeightedNode<'a>],
        limits: SearchLimits,
        context: &SolveContext,
    ) -> BeliefValue {
        self.limits = limits;
        self.belief_nodes.clear();
        self.upper_bounds.clear();
        let root = Self::push_history(
            self.responder,
            belief,
            &mut self.belief_nodes,
            &mut self.upper_bounds,
        );
        let (mut child_value, mut next_check_terms) =
            (self.enter_history(root, 1.0, f64::NEG_INFINITY, None), 0);
        while let Some(Frame { expansion, alpha, best_exact_value, reach, .. }) =
            self.path.last_mut()
        {
            if self.term_count >= next_check_terms {
                next_check_terms = self.term_count + TERMS_PER_DEADLINE_CHECK;
                self.limits.max_terms =
                    if context.is_stopped() { 0 } else { self.limits.max_terms };
            }
            if let Some(belief_value) = child_value.take() {
                let child = &mut self.histories[expansion.next_child - 1];
                expansion.value +=
                    child.probability * (belief_value.value - child.belief_value.value);
                child.belief_value = belief_value;
            }
            let margin = expansion.value - alpha.max(*best_exact_value);
            child_value =
                match self.histories.get(expansion.next_child).filter(|_| margin > 0.0).cloned() {
                    Some(child) => {
                        expansion.next_child += 1;
                        let (reach, alpha) = (
                            *reach * child.probability,
                            child.belief_value.value - margin / child.probability,
                        );
                        let parent_index = expansion.explored_index;
                        self.enter_history(child, reach, alpha, parent_index)
                    }
                    None => self.finish_action(),
                };
        }
        child_value.expect("leaving the root history returns its value")
    }

    /// Appends the normalised `belief` to `belief_nodes`, and its actions' QMDP bounds to
    /// `upper_bounds`.
    fn push_history(
        responder: &Responder,
        belief: &[WeightedNode<'a>],
        belief_nodes: &mut Vec<WeightedNode<'a>>,
        upper_bounds: &mut Vec<f64>,
    ) -> History {
        let (probability, first_node, first_bound) =
            (sum_probabilities(belief), belief_nodes.len(), upper_bounds.len());
        belief_nodes.extend(belief.iter().map(|weighted_node| WeightedNode {
            probability: weighted_node.probability / probability,
            ..*weighted_node
        }));
        upper_bounds.resize(first_bound + belief[0].children.len(), 0.0);
        for weighted_node in &belief_nodes[first_node..] {
            for (sum, &child) in upper_bounds[first_bound..].iter_mut().zip(weighted_node.children)
            {
                *sum += weighted_node.probability * responder.upper_bounds[child as usize];
            }
        }
        let BestAction { action, value } = find_best_action(&upper_bounds[first_bound..]);
        let belief_value = BeliefValue { value, action, is_exact: false };
        History {
            belief: first_node..belief_nodes.len(),
            upper_bounds: first_bound..upper_bounds.len(),
            probability,
            belief_value,
        }
    }

    /// Returns the value of `history` if it needs no expansion. Otherwise pushes the history on the
    /// path and returns the result of [`Self::expand_next_action`].
    fn enter_history(
        &mut self,
        mut history: History,
        reach: f64,
        alpha: f64,
        parent_index: Option<u32>,
    ) -> Option<BeliefValue> {
        let is_recorded = reach >= self.min_recorded_reach
            && self.explored_actions.len() < MAX_EXPLORED_ACTIONS
            && (parent_index.is_some() || self.path.is_empty());
        let key = make_key(&self.belief_nodes[history.belief.clone()]);
        if !is_recorded
            && Heuristic::TranspositionTable.is_enabled()
            && let Some(belief_value) = self.responder.table.get(&key)
        {
            if belief_value.is_exact || belief_value.value <= alpha {
                return Some(belief_value);
            }
            history.belief_value.value = history.belief_value.value.min(belief_value.value);
        }
        if reach < self.limits.min_reach || self.term_count >= self.limits.max_terms {
            self.truncated_count += 1;
            return Some(history.belief_value);
        }
        self.path.push(Frame {
            history,
            key,
            reach,
            alpha,
            is_recorded,
            parent_index,
            initial_truncated_count: self.truncated_count,
            initial_term_count: self.term_count,
            best_exact_value: f64::NEG_INFINITY,
            best_upper_bound: f64::NEG_INFINITY,
            expansion: ActionExpansion::default(),
        });
        self.expand_next_action()
    }

    /// Expands the remaining action with the highest upper bound and returns `None`. If no action
    /// can improve the value, pops the history from the path and returns its value.
    fn expand_next_action(&mut self) -> Option<BeliefValue> {
        let frame = self.path.last_mut().expect("the path is not empty");
        let upper_bounds = &mut self.upper_bounds[frame.history.upper_bounds.clone()];
        let BestAction { action, value: upper_bound } = find_best_action(upper_bounds);
        let threshold = frame.alpha.max(frame.best_exact_value);
        let can_improve = upper_bound > threshold
            && upper_bound - threshold > RELATIVE_TIE_TOLERANCE * upper_bound.abs();
        if !can_improve || self.term_count >= self.limits.max_terms {
            self.truncated_count += usize::from(can_improve);
            let Frame {
                history,
                key,
                alpha,
                initial_truncated_count,
                initial_term_count,
                best_exact_value,
                best_upper_bound,
                ..
            } = self.path.pop()?;
            let value = history.belief_value.value.min(best_upper_bound.max(upper_bound));
            let belief_value = BeliefValue {
                value,
                is_exact: best_exact_value > alpha
                    && initial_truncated_count == self.truncated_count,
                ..history.belief_value
            };
            if self.term_count < LONG_SEARCH_TERMS
                || self.term_count - initial_term_count >= MIN_TERMS_TO_STORE
            {
                self.responder.table.insert(key, belief_value);
            }
            return Some(belief_value);
        }
        upper_bounds[action as usize] = f64::NEG_INFINITY;
        let belief = &self.belief_nodes[frame.history.belief.clone()];
        let explored_index = frame.is_recorded.then(|| {
            self.explored_actions.push(ExploredAction {
                parent_index: frame.parent_index,
                rule: belief[0].group.rule,
                action,
            });
            self.explored_actions.len() as u32 - 1
        });
        self.filter.propagate(get_successors(belief, action as usize), self.responder.weights, 0.0);
        self.term_count += self.filter.term_count;
        self.max_step_terms = self.max_step_terms.max(self.filter.term_count);

        let stack_lengths = StackLengths {
            histories: self.histories.len(),
            belief_nodes: self.belief_nodes.len(),
            upper_bounds: self.upper_bounds.len(),
        };
        for belief in self.filter.beliefs() {
            self.histories.push(Self::push_history(
                self.responder,
                belief,
                &mut self.belief_nodes,
                &mut self.upper_bounds,
            ));
        }
        let children = &mut self.histories[stack_lengths.histories..];
        match &mut self.shuffle_rng {
            Some(rng) => rng.shuffle(children),
            None => children.sort_by(|a, b| b.probability.total_cmp(&a.probability)),
        }
        let reward = self.responder.sign * self.filter.reward;
        frame.expansion = ActionExpansion {
            action,
            explored_index,
            reward,
            value: reward + compute_expected_value(children),
            stack_lengths,
            next_child: stack_lengths.histories,
        };
        None
    }

    /// Records the value of the expanded action, and returns the result of
    /// [`Self::expand_next_action`].
    fn finish_action(&mut self) -> Option<BeliefValue> {
        let frame = self.path.last_mut().expect("the path is not empty");
        let ActionExpansion { action, reward, stack_lengths, .. } = frame.expansion;
        let children = &self.histories[stack_lengths.histories..];
        let value = reward + compute_expected_value(children);
        if value > frame.best_exact_value
            && children.iter().all(|history| history.belief_value.is_exact)
        {
            (frame.best_exact_value, frame.history.belief_value.action) = (value, action);
        }
        frame.best_upper_bound = frame.best_upper_bound.max(value);
        self.histories.truncate(stack_lengths.histories);
        self.belief_nodes.truncate(stack_lengths.belief_nodes);
        self.upper_bounds.truncate(stack_lengths.upper_bounds);
        self.expand_next_action()
    }
}

fn compute_expected_value(histories: &[History]) -> f64 {
    histories.iter().map(|history| history.probability * history.belief_value.value).sum()
}

struct BestAction {
    action: u32,
    value: f64,
}

/// Returns the first action with the highest value.
fn find_best_action(values: &[f64]) -> BestAction {
    (0..).zip(values).fold(
        BestAction { action: 0, value: f64::NEG_INFINITY },
        |best, (action, &value)| {
            if value > best.value { BestAction { action, value } } else { best }
        },
    )
}
