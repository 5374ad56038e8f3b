//! Folds the terminal and chance nodes of a graph into coefficients.
//!
//! Inlining a chance node with several parents would copy its edges into each parent. Such a node
//! is instead kept as a node of the chance infoset, whose single action has probability 1.

use super::folded::{ActionInfo, FoldedNode, Root, ScaledNode, Term};
use crate::model::graph::{Edge, Graph};
use crate::model::tree::{Node, NodeId};
use crate::{Result, SolveContext};

/// The maximum number of rounded operations (products and one sum) that an edge applies to a value.
const ROUNDINGS_PER_EDGE: u32 = 4;

/// The value of a node that does not depend on the strategy.
#[derive(Clone, Copy, Default)]
struct Constant {
    value: f64,
    /// The value, computed with the absolute value of each reward.
    absolute_value: f64,
    rounding_count: u32,
}

/// How a node of the graph is represented after folding.
#[derive(Clone, Copy)]
enum Role {
    Constant(Constant),
    /// A chance node that is inlined into its only parent.
    Inlined,
    /// A node that is stored as a folded node.
    Kept(ScaledNode),
}

/// Returns the expected value over a chance node's `edges`, or `None` unless all children are
/// constant.
fn compute_expected_constant(
    edges: impl Iterator<Item = Edge>,
    roles: &[Role],
) -> Option<Constant> {
    let mut sum = Constant::default();
    for Edge { child, probability, reward, factor } in edges {
        let Role::Constant(child_constant) = roles[child.index()] else { return None };
        sum.value += probability * (reward + factor * child_constant.value);
        sum.absolute_value += probability * (reward.abs() + factor * child_constant.absolute_value);
        sum.rounding_count =
            sum.rounding_count.max(child_constant.rounding_count + ROUNDINGS_PER_EDGE) + 1;
    }
    Some(sum)
}

/// Returns each node's role. Kept nodes are numbered in postorder, which matches their final
/// indices if no nodes are merged.
fn assign_roles(graph: &Graph) -> Vec<Role> {
    let is_shared = graph.find_shared_nodes();
    let is_zero_reward =
        if graph.has_cycles() { graph.find_zero_reward_nodes() } else { Vec::new() };
    let mut roles = vec![Role::Inlined; graph.stored_node_count()];
    let mut kept_count = 0;
    for &id in graph.postorder() {
        let constant = match graph.node(id) {
            _ if is_zero_reward.get(id.index()) == Some(&true) => Some(Constant::default()),
            Node::Leaf(value) => {
                Some(Constant { value, absolute_value: value.abs(), rounding_count: 0 })
            }
            Node::Chance(..) => compute_expected_constant(graph.edges(id), &roles),
            Node::Decision(_) => None,
        };
        if let Some(constant) = constant {
            roles[id.index()] = Role::Constant(constant);
        } else if is_shared[id.index()] || matches!(graph.node(id), Node::Decision(_)) {
            roles[id.index()] = Role::Kept(ScaledNode::unscaled(kept_count));
            kept_count += 1;
        }
    }
    roles
}

struct PendingEdge {
    edge: Edge,
    /// The product of the probabilities and discount factors on the path to the edge.
    path_weight: f64,
}

struct ChanceEliminator<'a> {
    graph: &'a Graph,
    roles: Vec<Role>,
    /// The stack of edges that remain to be followed.
    pending_edges: Vec<PendingEdge>,
    /// The constants and terms of the current node.
    constants: Vec<f64>,
    terms: Vec<Term>,
    action_infos: Option<&'a mut Vec<ActionInfo>>,
}

impl ChanceEliminator<'_> {
    /// Returns `left * right`. In a cyclic graph a positive product never underflows to 0, which
    /// would remove an exit from a cycle.
    #[inline]
    fn multiply(&self, left: f64, right: f64) -> f64 {
        let must_stay_positive = self.graph.has_cycles() && left > 0.0 && right > 0.0;
        if must_stay_positive { (left * right).max(f64::MIN_POSITIVE) } else { left * right }
    }

    /// Appends an action whose value is the sum over `edges`. `missing_mass` is 1 minus the sum of
    /// their probabilities.
    #[inline]
    fn add_action(&mut self, edges: impl IntoIterator<Item = Edge>, missing_mass: f64) {
        let action = self.constants.len() as u32;
        let first_term = self.terms.len();
        let mut constant = 0.0;
        let mut info = ActionInfo { exit_probability: missing_mass, ..ActionInfo::default() };
        let mut max_child_rounding_count = 0;
        self.pending_edges
            .extend(edges.into_iter().map(|edge| PendingEdge { edge, path_weight: 1.0 }));
        while let Some(PendingEdge { edge, path_weight }) = self.pending_edges.pop() {
            let edge_weight = self.multiply(path_weight, edge.probability);
            let weight = self.multiply(edge_weight, edge.factor);
            constant += edge_weight * edge.reward;
            info.exit_probability += edge_weight * (1.0 - edge.factor);
            info.absolute_constant += edge_weight * edge.reward.abs();
            info.rounding_count = info.rounding_count.saturating_add(ROUNDINGS_PER_EDGE);
            match self.roles[edge.child.index()] {
                Role::Constant(child_constant) => {
                    constant += weight * child_constant.value;
                    info.exit_probability += weight;
                    info.absolute_constant += weight * child_constant.absolute_value;
                    max_child_rounding_count =
                        max_child_rounding_count.max(child_constant.rounding_count);
                }
                Role::Inlined => {
                    info.exit_probability += weight * self.graph.missing_mass(edge.child);
                    self.pending_edges.extend(
                        self.graph
                            .edges(edge.child)
                            .map(|edge| PendingEdge { edge, path_weight: weight }),
                    )
                }
                Role::Kept(ScaledNode { id: child, factor }) => {
                    self.terms.push(Term { action, child, weight: weight * factor })
                }
            }
        }
        self.constants.push(constant);
        if let Some(action_infos) = &mut self.action_infos {
            let rounding_count = info.rounding_count.saturating_add(max_child_rounding_count);
            action_infos.push(ActionInfo {
                exit_probability: info.exit_probability.max(0.0),
                rounding_count,
                ..info
            });
        }
        if self.terms.len() > first_term + 1 {
            let mut action_terms = self.terms.split_off(first_term);
            action_terms.sort_by_key(|term| term.child);
            for parallel_terms in action_terms.chunk_by(|a, b| a.child == b.child) {
                self.terms.push(Term {
                    weight: parallel_terms.iter().map(|term| term.weight).sum(),
                    ..parallel_terms[0]
                });
            }
        }
    }

    fn fold_node(&mut self, id: NodeId) -> FoldedNode<'_> {
        let graph = self.graph;
        self.constants.clear();
        self.terms.clear();
        let infoset = if let Node::Decision(infoset) = graph.node(id) {
            graph.edges(id).for_each(|edge| self.add_action([edge], 0.0));
            infoset
        } else {
            self.add_action(graph.edges(id), graph.missing_mass(id));
            graph.layout().chance_infoset()
        };
        FoldedNode { infoset, constants: &self.constants, terms: &self.terms }
    }
}

/// Passes the folded nodes of `graph` to `store_node` in postorder, and fills `action_infos` if it
/// is given.
///
/// In a cyclic graph, terms refer to nodes that are not yet stored, so `store_node` must assign
/// consecutive indices and return the factor 1.
pub fn fold_graph(
    graph: &Graph,
    mut store_node: impl FnMut(FoldedNode) -> ScaledNode,
    action_infos: Option<&mut Vec<ActionInfo>>,
    context: &SolveContext,
) -> Result<Root> {
    let mut eliminator = ChanceEliminator {
        graph,
        roles: assign_roles(graph),
        pending_edges: Vec::new(),
        constants: Vec::new(),
        terms: Vec::new(),
        action_infos,
    };
    for (step, &id) in graph.postorder().iter().enumerate() {
        context.check_periodically(step)?;
        if let Role::Kept(..) = eliminator.roles[id.index()] {
            let stored_node = store_node(eliminator.fold_node(id));
            eliminator.roles[id.index()] = Role::Kept(stored_node);
        }
    }
    eliminator.constants.clear();
    eliminator.terms.clear();
    let reward = graph.arrays().start_reward;
    eliminator
        .add_action([Edge { child: Graph::ROOT, probability: 1.0, reward, factor: 1.0 }], 0.0);
    Ok(Root { constant: eliminator.constants[0], terms: eliminator.terms })
}
