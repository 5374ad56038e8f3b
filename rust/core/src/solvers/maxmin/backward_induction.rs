//! The best response of an adversary with perfect recall, by backward induction in sequence form.
//!
//! In an acyclic graph, every reward belongs to the adversary's last action before it. Each reward is first
//! lowered by a bound on all rounding errors that can affect it. Then no response gets a computed sum above
//! its exact utility, so the minimum sum is a lower bound in exact arithmetic.

use super::game::Game;
use crate::model::graph::Graph;
use crate::model::tree::{Node, NodeId};
use crate::numerics::rounding::RoundingSite;
use crate::{Result, SolveContext};

/// Writes a best response into `x`, and returns a certified lower bound on the worst-case value of the team's part.
pub fn compute_best_response(game: &Game, x: &mut [f64], context: &SolveContext) -> Result<f64> {
    let (graph, sequences) = (&*game.graph, &game.adversary.sequences);
    let rounding_count = 4 * graph.arrays().children.len() + 8;
    let round_down =
        |reward: f64| reward - RoundingSite::BestResponse.error_bound(rounding_count, reward.abs());
    let adversary_actions = |id: NodeId| match graph.node(id) {
        Node::Decision(infoset) if game.adversary.owns_infoset[infoset.index()] => {
            Some(graph.layout().range(infoset))
        }
        _ => None,
    };
    // The expected reward from each node until the adversary's next decision.
    let mut rewards = vec![0.0; graph.stored_node_count()];
    for &id in graph.postorder().iter().filter(|&&id| adversary_actions(id).is_none()) {
        let terms = graph.weighted_edges(id, x).map(|(probability, edge)| {
            probability * (round_down(edge.reward) + edge.factor * rewards[edge.child.index()])
        });
        rewards[id.index()] =
            if let Node::Leaf(payoff) = graph.node(id) { round_down(payoff) } else { terms.sum() };
    }
    context.check_stopped()?;
    let mut payoffs = vec![0.0; sequences.root + 1];
    payoffs[sequences.root] =
        round_down(graph.arrays().start_reward) + rewards[Graph::ROOT.index()];
    // The counterfactual reach probability of each node, which omits the adversary's own probabilities.
    let mut reach = vec![0.0; graph.stored_node_count()];
    reach[Graph::ROOT.index()] = 1.0;
    for &id in graph.postorder().iter().rev() {
        let (node_reach, actions) = (reach[id.index()], adversary_actions(id));
        for (k, (probability, edge)) in graph.weighted_edges(id, x).enumerate() {
            let probability = if actions.is_some() { 1.0 } else { probability };
            reach[edge.child.index()] += node_reach * probability * edge.factor;
            if let Some(actions) = &actions {
                payoffs[actions.start + k] += node_reach
                    * (round_down(edge.reward) + edge.factor * rewards[edge.child.index()]);
            }
        }
    }
    Ok(sequences.compute_best_response(payoffs, -1.0, x)
        - RoundingSite::Underflow.error_bound(1, 1e-164))
}
