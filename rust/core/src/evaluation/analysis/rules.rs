//! Analysis of a controller's rules: their visit counts and Q-values, the nodes at which they
//! apply, and sampled traces.

use hashbrown::HashMap;

use crate::evaluation::pomdp::belief::sample_index;
use crate::model::controller::product::RuleKey;
use crate::model::controller::sparse::{Controller, DecisionMakers, DefinedRule, UNUSED_MEMORY};
use crate::model::graph::Graph;
use crate::model::infosets::InfosetId;
use crate::model::tree::{Node, NodeId};
use crate::numerics::rng::Rng;
use crate::{Problem, Result, SolveContext};

/// A trace is truncated after this many transitions without a decision.
const MAX_CONSECUTIVE_CHANCE_STEPS: usize = 1_000_000;

/// One decision of a sampled episode.
pub struct TraceStep {
    pub node: NodeId,
    pub infoset: InfosetId,
    pub memory: u32,
    pub action: u32,
    /// The undiscounted reward between this decision and the next.
    pub reward: f64,
}

/// The first decisions of a sampled episode.
pub struct Trace {
    pub steps: Vec<TraceStep>,
    /// Whether the episode terminates after `steps`.
    pub has_terminated: bool,
}

/// The statistics of one choice of a rule.
#[derive(Clone, Copy)]
pub struct ChoiceStatistics {
    /// The expected number of visits to the rule.
    pub visit_count: f64,
    /// The value of the choice, or NaN if `visit_count` is 0.
    pub q_value: f64,
}

impl Controller {
    /// Returns the statistics of each choice of [`Self::defined_rules`], in that order.
    pub fn compute_rule_statistics(
        &self,
        graph: &Graph,
        context: &SolveContext,
    ) -> Result<Vec<ChoiceStatistics>> {
        let product = self.build_product(graph, DecisionMakers::AllAgents, context)?;
        let (strategy, product_graph) = (product.to_strategy(self), product.graph);
        let (layout, has_cycles) = (product_graph.layout().clone(), product_graph.has_cycles());
        // A gradient entry is the Q-value times the visit count.
        let scaled_q_values = if has_cycles {
            product_graph.compute_action_values(&strategy, context)?
        } else {
            product_graph.compute_reference_gradient(&strategy).gradient
        };
        let visits = Problem::Graph(product_graph).compute_visits(&strategy, context)?;
        let product_infosets: HashMap<_, _> =
            product.origins.into_iter().zip(layout.ranges().zip(visits)).collect();
        let compute_statistics = |DefinedRule { infoset, memory, rule }| {
            let entry = product_infosets.get(&RuleKey { infoset, memory });
            let Some((actions, visit_count)) = entry.filter(|(_, visit_count)| *visit_count > 0.0)
            else {
                return vec![ChoiceStatistics { visit_count: 0.0, q_value: f64::NAN }; rule.len()];
            };
            let scale = if has_cycles { 1.0 } else { *visit_count };
            scaled_q_values[actions.clone()]
                .iter()
                .map(|value| ChoiceStatistics { visit_count: *visit_count, q_value: value / scale })
                .collect()
        };
        Ok(self.defined_rules().flat_map(compute_statistics).collect())
    }

    /// Returns each node's weight among the visits to the pairs of an infoset and a memory state
    /// that satisfy `is_selected`.
    pub fn compute_node_visits(
        &self,
        graph: &Graph,
        is_selected: impl Fn(InfosetId, u32) -> bool,
        context: &SolveContext,
    ) -> Result<Vec<f64>> {
        let product =
            self.build_product(&graph.with_nodes_as_states(), DecisionMakers::AllAgents, context)?;
        let product_graph = &product.graph;
        let is_selected_node = |&id: &NodeId| {
            let Node::Decision(product_infoset) = product_graph.node(id) else { return false };
            let RuleKey { infoset, memory } = product.origins[product_infoset.index()];
            is_selected(infoset, memory)
        };
        let selected_nodes = || product_graph.node_ids().filter(is_selected_node);
        let product_visits =
            product_graph.compute_node_visits(&product.to_strategy(self), context)?;
        let weights =
            product_visits.get_weights(selected_nodes().any(|id| product_visits.is_recurrent(id)));
        let mut visits = vec![0.0; graph.stored_node_count()];
        for id in selected_nodes() {
            let base_node = product_graph.state(id).expect("every decision node has a state");
            visits[base_node as usize] += weights[id.index()];
        }
        Ok(visits)
    }

    /// Samples one episode, and returns its first `max_decisions` decisions.
    pub fn sample_trace(
        &self,
        graph: &Graph,
        max_decisions: usize,
        seed: u64,
        context: &SolveContext,
    ) -> Result<Trace> {
        let (labels, rng) = (graph.labels(), &mut Rng::new(seed));
        let mut agent_memories = vec![0; labels.num_agents()];
        let mut steps = Vec::<TraceStep>::new();
        let (mut node, mut steps_since_decision) = (Graph::ROOT, 0);
        // Rewards before the first decision are attributed to that decision.
        let mut initial_reward = graph.arrays().start_reward;
        while steps_since_decision < MAX_CONSECUTIVE_CHANCE_STEPS {
            context.check_periodically(steps_since_decision)?;
            let action = match graph.node(node) {
                Node::Leaf(payoff) => {
                    if let Some(last_step) = steps.last_mut() {
                        last_step.reward += payoff;
                    }
                    return Ok(Trace { steps, has_terminated: true });
                }
                Node::Chance(_, probabilities) => sample_index(
                    probabilities.iter().copied().chain([graph.missing_mass(node)]),
                    rng,
                )
                .filter(|&outcome| outcome < probabilities.len()),
                Node::Decision(_) if steps.len() == max_decisions => break,
                Node::Decision(infoset) => {
                    let memory =
                        &mut agent_memories[labels.infosets[infoset.index()].agent as usize];
                    let rule = self.rule_or_default(infoset, *memory);
                    let probabilities = rule.iter().map(|choice| choice.probability);
                    let choice = rule[sample_index(probabilities, rng).unwrap_or(0)];
                    steps.push(TraceStep {
                        node,
                        infoset,
                        memory: *memory,
                        action: choice.action,
                        reward: std::mem::take(&mut initial_reward),
                    });
                    *memory =
                        if choice.next_memory == UNUSED_MEMORY { 0 } else { choice.next_memory };
                    steps_since_decision = 0;
                    Some(choice.action as usize)
                }
            };
            let Some(edge) = action.map(|action| graph.edge(node, action)) else {
                return Ok(Trace { steps, has_terminated: true });
            };
            *steps.last_mut().map_or(&mut initial_reward, |step| &mut step.reward) += edge.reward;
            node = edge.child;
            steps_since_decision += 1;
        }
        Ok(Trace { steps, has_terminated: false })
    }
}
