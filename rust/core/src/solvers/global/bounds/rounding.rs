//! The rounding error bound for folding an acyclic problem, and for bounds that are sums over its
//! episodes.
//!
//! Write a utility as `P - N`, the contributions of the positive rewards and of the costs. If no
//! payoff passes through more than `k` operations, the floating-point result is at least
//! `P - N - k EPSILON (P + N)`. That also holds if every node chooses its best distribution, since
//! the maximum is monotone. Now
//!
//! ```text
//! P + N  =  2 P - (P - N)  <=  2 * positive_reward_bound - utility
//! ```
//!
//! where `positive_reward_bound` is an upper bound on `P`. So only the costs that are incurred
//! count, and a penalty on an action that no good strategy takes does not increase the error bound.

use crate::Problem;
use crate::evaluation::ROUNDINGS_PER_NODE;
use crate::model::graph::{Edge, Graph};
use crate::model::tree::{Node, Tree};
use crate::numerics::rounding::RoundingSite;

/// The minimum of a positive upper bound on reach, so that underflow cannot make a node appear
/// unreachable.
pub const UNDERFLOW_THRESHOLD: f64 = 1e-150;

/// The properties of a problem that determine its rounding error bound. The bounds for cyclic
/// problems include their own rounding errors.
#[derive(Clone, Default)]
pub struct Conditioning {
    /// The utility of an agent that observes its node.
    pub upper_bound: f64,
    /// `upper_bound` with all costs replaced by 0.
    pub positive_reward_bound: f64,
    /// The maximum number of roundings of a payoff in folding, or 0 for a cyclic problem.
    pub rounding_count: usize,
    /// For each infoset, whether it is already known that no path visits it twice.
    pub is_linear: Vec<bool>,
}

#[derive(Clone, Copy)]
struct NodeSummary {
    upper_bound: f64,
    positive_reward_bound: f64,
    rounding_count: usize,
    /// The number of leaves and decision nodes reachable through chance nodes alone, which folding
    /// adds in one sum.
    summand_count: usize,
}

/// A tree node whose subtree is being summarised.
struct Frame<'a> {
    node: Node<'a>,
    /// The number of children that `summary` includes.
    child_index: usize,
    summary: NodeSummary,
}

impl Conditioning {
    pub fn new(problem: &Problem) -> Self {
        match problem {
            Problem::Tree(tree) => Self::from_tree(tree),
            Problem::Graph(graph) if graph.has_cycles() => Self {
                upper_bound: f64::INFINITY,
                positive_reward_bound: graph.payoff_range().1,
                rounding_count: 0,
                is_linear: vec![false; graph.layout().num_infosets()],
            },
            Problem::Graph(graph) => Self::from_graph(graph),
        }
    }

    fn from_graph(graph: &Graph) -> Self {
        /// One each for the probability, the factor, the child's factor and the reward.
        const ROUNDINGS_PER_EDGE: usize = 4;
        let empty_summary = NodeSummary {
            upper_bound: 0.0,
            positive_reward_bound: 0.0,
            rounding_count: 0,
            summand_count: 0,
        };
        let is_shared = graph.find_shared_nodes();
        let mut summaries = vec![empty_summary; graph.stored_node_count()];
        let mut rounding_count = 0;
        for &id in graph.postorder() {
            let node = graph.node(id);
            let mut summary = match node {
                Node::Leaf(payoff) => NodeSummary {
                    upper_bound: payoff,
                    positive_reward_bound: payoff.max(0.0),
                    ..empty_summary
                },
                Node::Chance(..) => empty_summary,
                Node::Decision(_) => {
                    NodeSummary { upper_bound: f64::NEG_INFINITY, ..empty_summary }
                }
            };
            for Edge { child, probability, reward, factor } in graph.edges(id) {
                let child_summary = summaries[child.index()];
                let upper_bound = probability * (reward + factor * child_summary.upper_bound);
                let positive_reward_bound =
                    probability * (reward.max(0.0) + factor * child_summary.positive_reward_bound);
                // The edge's reward and term, plus the summands folded in from its child.
                let summand_count =
                    2 + if is_shared[child.index()] { 0 } else { child_summary.summand_count };
                if let Node::Chance(..) = node {
                    summary.upper_bound += upper_bound;
                    summary.positive_reward_bound += positive_reward_bound;
                    summary.summand_count += summand_count;
                    summary.rounding_count = summary
                        .rounding_count
                        .max(child_summary.rounding_count + ROUNDINGS_PER_EDGE);
                } else {
                    summary.upper_bound = summary.upper_bound.max(upper_bound);
                    summary.positive_reward_bound =
                        summary.positive_reward_bound.max(positive_reward_bound);
                    summary.rounding_count = summary
                        .rounding_count
                        .max(child_summary.rounding_count + ROUNDINGS_PER_EDGE + summand_count);
                }
            }
            let is_kept = is_shared[id.index()] || matches!(node, Node::Decision(_));
            summary.rounding_count += if is_kept { summary.summand_count } else { 0 };
            summary.rounding_count +=
                if is_kept { graph.actions(id).len() + ROUNDINGS_PER_NODE } else { 0 };
            rounding_count = rounding_count.max(summary.rounding_count + summary.summand_count);
            summaries[id.index()] = summary;
        }
        let start_reward = graph.arrays().start_reward;
        let root = summaries[Graph::ROOT.index()];
        Self {
            upper_bound: start_reward + root.upper_bound,
            positive_reward_bound: start_reward.max(0.0) + root.positive_reward_bound,
            rounding_count: rounding_count + ROUNDINGS_PER_EDGE,
            is_linear: vec![false; graph.layout().num_infosets()],
        }
    }

    fn from_tree(tree: &Tree) -> Self {
        let mut visits_on_path = vec![0u32; tree.layout().num_infosets()];
        let mut is_linear = vec![true; visits_on_path.len()];
        let mut stack: Vec<Frame> = Vec::new();
        let empty_summary = NodeSummary {
            upper_bound: 0.0,
            positive_reward_bound: 0.0,
            rounding_count: 0,
            summand_count: 0,
        };
        let mut last_summary = empty_summary;
        for node in tree.nodes() {
            match node {
                Node::Leaf(payoff) => {
                    last_summary = NodeSummary {
                        upper_bound: payoff,
                        positive_reward_bound: payoff.max(0.0),
                        rounding_count: 1,
                        summand_count: 1,
                    }
                }
                Node::Chance(..) => {
                    stack.push(Frame { node, child_index: 0, summary: empty_summary })
                }
                Node::Decision(infoset) => {
                    visits_on_path[infoset.index()] += 1;
                    is_linear[infoset.index()] &= visits_on_path[infoset.index()] == 1;
                    let summary = NodeSummary {
                        upper_bound: f64::NEG_INFINITY,
                        summand_count: 1,
                        ..empty_summary
                    };
                    stack.push(Frame { node, child_index: 0, summary });
                }
            }
            while let (Node::Leaf(_), Some(Frame { node: parent, child_index, summary })) =
                (node, stack.last_mut())
            {
                let arity = tree.actions(*parent).len();
                if let Node::Chance(_, probabilities) = parent {
                    summary.upper_bound += probabilities[*child_index] * last_summary.upper_bound;
                    summary.positive_reward_bound +=
                        probabilities[*child_index] * last_summary.positive_reward_bound;
                    summary.rounding_count =
                        summary.rounding_count.max(last_summary.rounding_count + 1);
                    summary.summand_count += last_summary.summand_count;
                } else {
                    summary.upper_bound = summary.upper_bound.max(last_summary.upper_bound);
                    summary.positive_reward_bound =
                        summary.positive_reward_bound.max(last_summary.positive_reward_bound);
                    summary.rounding_count = summary.rounding_count.max(
                        last_summary.rounding_count
                            + last_summary.summand_count
                            + arity
                            + ROUNDINGS_PER_NODE,
                    );
                }
                *child_index += 1;
                if *child_index < arity {
                    break;
                }
                if let Node::Decision(infoset) = parent {
                    visits_on_path[infoset.index()] -= 1;
                }
                last_summary = *summary;
                stack.pop();
            }
        }
        Self {
            upper_bound: last_summary.upper_bound,
            positive_reward_bound: last_summary.positive_reward_bound,
            rounding_count: last_summary.rounding_count + last_summary.summand_count,
            is_linear,
        }
    }

    /// Returns an upper bound on `P + N` for a strategy with this `utility`.
    pub fn bound_magnitude(&self, utility: f64) -> f64 {
        2.0 * self.positive_reward_bound + utility.abs()
    }

    /// Returns the amount to add to `bound` to cover the error of folding, once for the value and
    /// once for the bound, and of `extra_roundings` further operations.
    pub fn compute_error_bound(&self, extra_roundings: usize, bound: f64) -> f64 {
        if self.rounding_count == 0 || !bound.is_finite() {
            return 0.0;
        }
        // The second term covers the loss from underflow: the smallest normal number times the
        // payoffs.
        RoundingSite::Folding
            .error_bound(2 * self.rounding_count + extra_roundings, self.bound_magnitude(bound))
            + RoundingSite::Underflow.error_bound(1, 1e-164)
    }
}
