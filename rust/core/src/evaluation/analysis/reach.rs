//! Expected visit counts of nodes and infosets under a strategy. A discount factor is treated as a
//! continuation probability.

use crate::evaluation::markov::{
    CLOSED_CLASS_EXIT_PROBABILITY, ChainSolution, ClosedClasses, MarkovChain, SparsityPattern,
};
use crate::model::graph::{Edge, Graph, TerminationInfo};
use crate::model::tree::{Node, NodeId};
use crate::numerics::digraph::JaggedArray;
use crate::{Error, Problem, Result, SolveContext};

/// How often each node is visited under a strategy.
pub(super) struct NodeVisits {
    /// The expected visit count of each transient node, and 0 for each recurrent node.
    transient_visits: Vec<f64>,
    /// The long-run fraction of steps at each recurrent node. Empty if episodes terminate with
    /// probability 1.
    stationary_probabilities: Vec<f64>,
}

impl NodeVisits {
    /// Returns whether node `id` is visited infinitely often with positive probability.
    pub fn is_recurrent(&self, id: NodeId) -> bool {
        self.stationary_probabilities.get(id.index()).is_some_and(|&probability| probability > 0.0)
    }

    /// Returns the weights for averaging over a set of nodes. If the set `has_recurrent_node`, its
    /// transient nodes have weight 0.
    pub fn get_weights(&self, has_recurrent_node: bool) -> &[f64] {
        if has_recurrent_node { &self.stationary_probabilities } else { &self.transient_visits }
    }
}

/// An edge of the Markov chain that a strategy induces.
pub(super) struct ChainTransition {
    pub child: NodeId,
    /// The probability of taking the edge, times its discount factor.
    pub probability: f64,
}

/// The solution of the Markov chain that a strategy induces, by node.
struct InducedChainSolution {
    visits: NodeVisits,
    values: Vec<f64>,
}

impl Graph {
    /// Returns the probability of each edge of node `id` under `strategy`, zipped with the edge.
    pub(crate) fn weighted_edges(
        &self,
        id: NodeId,
        strategy: &[f64],
    ) -> impl Iterator<Item = (f64, Edge)> {
        let action_probabilities = match self.node(id) {
            Node::Decision(infoset) => &strategy[self.layout().range(infoset)],
            _ => &[],
        };
        self.edges(id).enumerate().map(|(action, edge)| {
            (*action_probabilities.get(action).unwrap_or(&edge.probability), edge)
        })
    }

    /// Returns the transitions out of node `id` under `strategy`, one per edge.
    pub(super) fn transitions(
        &self,
        id: NodeId,
        strategy: &[f64],
    ) -> impl Iterator<Item = ChainTransition> {
        // A factor above 1 scales payoffs, but not visit counts.
        self.weighted_edges(id, strategy).map(|(probability, edge)| ChainTransition {
            child: edge.child,
            probability: probability * edge.factor.min(1.0),
        })
    }

    /// Returns each node's expected visit count under `strategy`.
    pub(super) fn compute_node_visits(
        &self,
        strategy: &[f64],
        context: &SolveContext,
    ) -> Result<NodeVisits> {
        if self.has_cycles() {
            return Ok(self.solve_induced_chain(strategy, context)?.visits);
        }
        let mut visits = vec![0.0; self.stored_node_count()];
        visits[Self::ROOT.index()] = 1.0;
        for (iteration, &id) in self.postorder().iter().rev().enumerate() {
            context.check_periodically(iteration)?;
            let parent_visits = visits[id.index()];
            self.transitions(id, strategy).for_each(|ChainTransition { child, probability }| {
                visits[child.index()] += parent_visits * probability;
            });
        }
        Ok(NodeVisits { transient_visits: visits, stationary_probabilities: Vec::new() })
    }

    /// Returns each node's visit count and value under `strategy`. The graph must have cycles.
    fn solve_induced_chain(
        &self,
        strategy: &[f64],
        context: &SolveContext,
    ) -> Result<InducedChainSolution> {
        let mut children = JaggedArray::default();
        let mut chain = MarkovChain {
            initial_probabilities: vec![0.0; self.stored_node_count()],
            ..MarkovChain::default()
        };
        chain.initial_probabilities[Self::ROOT.index()] = 1.0;
        for id in self.node_ids() {
            let (mut exit_probability, mut reward) = match self.node(id) {
                Node::Leaf(payoff) => (1.0, payoff),
                _ => (self.missing_mass(id), 0.0),
            };
            for (probability, edge) in self.weighted_edges(id, strategy) {
                exit_probability += probability * (1.0 - edge.factor);
                reward += probability * edge.reward;
            }
            let support =
                || self.transitions(id, strategy).filter(|transition| transition.probability > 0.0);
            children.push(support().map(|transition| transition.child.0));
            chain
                .transition_probabilities
                .extend(support().map(|transition| transition.probability));
            chain.exit_probabilities.push(exit_probability.max(0.0));
            chain.rewards.push(reward);
        }
        // Unlike a folded graph, this chain includes the nodes from which no reward is reachable.
        let termination_info = self.termination_info().expect("the graph has cycles");
        let may_not_terminate = termination_info.max_expected_length.is_infinite();
        let pattern = SparsityPattern::new(
            children,
            TerminationInfo { may_not_terminate, ..termination_info },
        );
        let classes = chain.add_exits_to_closed_classes(&pattern);
        let ChainSolution { mut values, mut visits, error } = pattern.solve(&chain, context)?;
        if error.is_infinite() {
            return Err(Error::Inaccurate);
        }
        let mut stationary_probabilities = Vec::new();
        if let Some(ClosedClasses { is_in_closed_class, has_infinite_cost }) = classes {
            for (visit_count, is_closed) in visits.iter_mut().zip(is_in_closed_class) {
                stationary_probabilities
                    .push(*visit_count * is_closed * CLOSED_CLASS_EXIT_PROBABILITY);
                *visit_count *= 1.0 - is_closed;
            }
            for (value, is_infinite) in values.iter_mut().zip(has_infinite_cost) {
                if is_infinite > 0.0 {
                    *value = f64::NEG_INFINITY;
                }
            }
        }
        let visits = NodeVisits { transient_visits: visits, stationary_probabilities };
        Ok(InducedChainSolution { visits, values })
    }

    /// Returns each action's Q-value under `strategy`, averaged over the visits to its infoset, or
    /// NaN if the infoset is unreachable. The graph must have cycles.
    pub fn compute_action_values(
        &self,
        strategy: &[f64],
        context: &SolveContext,
    ) -> Result<Vec<f64>> {
        let InducedChainSolution { visits, values } =
            self.solve_induced_chain(strategy, context)?;
        let infoset_visits = self.sum_visits_by_infoset(&visits);
        let mut weighted_sums = vec![0.0; strategy.len()];
        let mut total_weights = vec![0.0; strategy.len()];
        for id in self.node_ids() {
            let Node::Decision(infoset) = self.node(id) else { continue };
            let weight =
                visits.get_weights(infoset_visits[infoset.index()].is_infinite())[id.index()];
            for (action, edge) in self.layout().range(infoset).zip(self.edges(id)) {
                if weight > 0.0 {
                    let future_value = if edge.factor > 0.0 {
                        edge.factor * values[edge.child.index()]
                    } else {
                        0.0
                    };
                    weighted_sums[action] += weight * (edge.reward + future_value);
                    total_weights[action] += weight;
                }
            }
        }
        Ok(weighted_sums.into_iter().zip(total_weights).map(|(sum, weight)| sum / weight).collect())
    }

    /// Returns each infoset's expected visit count, which is infinite if it has a recurrent node.
    fn sum_visits_by_infoset(&self, visits: &NodeVisits) -> Vec<f64> {
        let mut infoset_visits = vec![0.0; self.layout().num_infosets()];
        for id in self.node_ids() {
            if let Node::Decision(infoset) = self.node(id) {
                infoset_visits[infoset.index()] += match visits.is_recurrent(id) {
                    true => f64::INFINITY,
                    false => visits.transient_visits[id.index()],
                };
            }
        }
        infoset_visits
    }
}

impl Problem {
    /// Returns each infoset's expected visit count under `strategy`.
    pub fn compute_visits(&self, strategy: &[f64], context: &SolveContext) -> Result<Vec<f64>> {
        let tree = match self {
            Self::Graph(graph) => {
                return Ok(
                    graph.sum_visits_by_infoset(&graph.compute_node_visits(strategy, context)?)
                );
            }
            Self::Tree(tree) => tree,
        };
        let mut visits = vec![0.0; self.layout().num_infosets()];
        // The reach probabilities of the pending nodes, with the next node in preorder on top.
        let mut stack = vec![1.0];
        for (iteration, node) in tree.nodes().enumerate() {
            context.check_periodically(iteration)?;
            let reach_probability = stack.pop().unwrap_or_default();
            let probabilities = match node {
                Node::Leaf(_) => &[],
                Node::Chance(_, probabilities) => probabilities,
                Node::Decision(infoset) => {
                    visits[infoset.index()] += reach_probability;
                    &strategy[tree.layout().range(infoset)]
                }
            };
            stack.extend(
                probabilities.iter().rev().map(|probability| reach_probability * probability),
            );
        }
        Ok(visits)
    }
}
