//! Detects from its structure alone that a problem's optimum needs no search, and computes the
//! optimum by dynamic programming.

use crate::evaluation::fold::{BeliefGraph, FoldedGraph, UNMERGED_SIZE_FACTOR, build_belief_graph};
use crate::evaluation::policy_iteration::PolicyIteration;
use crate::model::graph::TerminationInfo;
use crate::model::infosets::{BoxDomain, InfosetId, Layout};
use crate::model::tree::{Node, ParentActions, Tree};
use crate::numerics::simd::add_multiple;
use crate::{Problem, Result, SolveContext};

/// The maximum number of coefficients of a belief graph.
const MAX_BELIEF_GRAPH_SIZE: usize = 3_000_000;
/// If the size estimate exceeds that maximum, merging may still keep the belief graph small. Its
/// size is then limited to this multiple of the folded graph's size.
const MAX_SPECULATIVE_SIZE_RATIO: usize = 30;

/// A class of problems that dynamic programming solves exactly.
#[derive(Debug)]
pub enum TractableClass {
    /// The agent has perfect recall.
    PerfectRecall(ParentActions),
    /// Each infoset has a single node, or only initial nodes.
    FullyObservable { folded: FoldedGraph, termination: Option<TerminationInfo> },
    /// Each infoset has a unique predecessor infoset, so the agent forgets only its own actions. A
    /// pure strategy determines those actions, so the optimum equals that under perfect recall.
    ObservationRecall(FoldedGraph),
}

/// The preceding infoset of a node or an infoset. `None` until a path to it has been visited, and
/// `Some(None)` if no infoset precedes it.
type Predecessor = Option<Option<InfosetId>>;

/// Records `predecessor` if none is recorded. Returns whether it equals the recorded one.
fn unify_predecessor(recorded: &mut Predecessor, predecessor: Option<InfosetId>) -> bool {
    *recorded.get_or_insert(predecessor) == predecessor
}

/// Returns each infoset's predecessor, or `None` if some infoset has several.
fn find_unique_predecessors(folded: &FoldedGraph, layout: &Layout) -> Option<Vec<Predecessor>> {
    let mut node_predecessors = vec![None; folded.num_nodes()];
    let mut infoset_predecessors = vec![None; layout.num_infosets()];
    folded.root.terms.iter().for_each(|term| node_predecessors[term.child as usize] = Some(None));
    for (id, node) in folded.nodes().enumerate().rev() {
        let Some(mut predecessor) = node_predecessors[id] else { continue };
        if node.infoset != layout.chance_infoset() {
            unify_predecessor(&mut infoset_predecessors[node.infoset.index()], predecessor)
                .then_some(())?;
            predecessor = Some(node.infoset);
        }
        node.terms
            .iter()
            .all(|term| unify_predecessor(&mut node_predecessors[term.child as usize], predecessor))
            .then_some(())?;
    }
    Some(infoset_predecessors)
}

/// Returns whether each infoset of `tree` has a unique predecessor, without the cost of folding.
fn has_unique_predecessors(tree: &Tree) -> bool {
    let mut predecessors = vec![None; tree.layout().num_infosets()];
    let mut stack = vec![None];
    tree.nodes().all(|node| {
        let predecessor = stack.pop().flatten();
        let node_infoset = if let Node::Decision(infoset) = node { Some(infoset) } else { None };
        stack.extend(tree.actions(node).iter().map(|_| node_infoset.or(predecessor)));
        node_infoset.is_none_or(|infoset| {
            unify_predecessor(&mut predecessors[infoset.index()], predecessor)
        })
    })
}

#[derive(Clone, Copy, Default)]
struct InfosetStatistics {
    node_count: usize,
    /// Whether some node of the infoset is the child of another node.
    has_parent: bool,
}

/// Returns the statistics of each infoset except the chance infoset.
fn compute_infoset_statistics(folded: &FoldedGraph, layout: &Layout) -> Vec<InfosetStatistics> {
    let mut statistics = vec![InfosetStatistics::default(); layout.num_infosets() + 1];
    let infosets: Vec<_> = folded.nodes().map(|node| node.infoset.index()).collect();
    for node in folded.nodes() {
        statistics[node.infoset.index()].node_count += 1;
        node.terms
            .iter()
            .for_each(|term| statistics[infosets[term.child as usize]].has_parent = true);
    }
    statistics.pop();
    statistics
}

fn is_node_observable(folded: &FoldedGraph, layout: &Layout) -> bool {
    compute_infoset_statistics(folded, layout)
        .into_iter()
        .all(|infoset| infoset.node_count <= 1 || !infoset.has_parent)
}

/// Returns whether `problem` is a graph in which the infoset identifies the node, except possibly
/// among initial nodes.
pub fn is_fully_observable(problem: &Problem, context: &SolveContext) -> Result<bool> {
    let Problem::Graph(graph) = problem else { return Ok(false) };
    Ok(is_node_observable(&FoldedGraph::from_graph(graph, context)?, problem.layout()))
}

impl TractableClass {
    /// Returns the class of `problem`, if it has one. `folded` is its folded graph, or `None` for a
    /// tree with too few equal subtrees to merge.
    pub fn detect(
        problem: &Problem,
        folded: Option<FoldedGraph>,
        has_penalties: bool,
        context: &SolveContext,
    ) -> Result<Option<Self>> {
        let layout = problem.layout();
        let termination = problem.termination_info();
        let folded = match folded {
            Some(folded) if is_node_observable(&folded, layout) => {
                return Ok(Some(Self::FullyObservable { folded, termination }));
            }
            folded => folded,
        };
        // Backward induction from a gradient subtracts values, so a big-M cost would cause
        // catastrophic cancellation.
        if (!has_penalties || termination.is_some())
            && let Some(parent_actions) = problem.find_parent_actions(context)?
        {
            return Ok(Some(Self::PerfectRecall(parent_actions)));
        }
        let folded = match (folded, problem) {
            (None, Problem::Tree(tree)) if has_unique_predecessors(tree) => {
                FoldedGraph::from_tree(tree, context)?
            }
            (Some(folded), _) if termination.is_none() => folded,
            _ => return Ok(None),
        };
        Ok(find_unique_predecessors(&folded, layout).map(|_| Self::ObservationRecall(folded)))
    }
}

/// Returns the optimal action values of all nodes by backward induction. `folded` must be acyclic.
fn compute_optimal_action_values(folded: &FoldedGraph) -> Vec<f64> {
    let mut action_values = Vec::with_capacity(folded.num_node_actions());
    let mut values = Vec::with_capacity(folded.num_nodes());
    for node in folded.nodes() {
        let start = action_values.len();
        action_values.extend_from_slice(node.constants);
        node.add_child_values(&mut action_values[start..], |child| values[child]);
        values.push(action_values[start..].iter().copied().fold(f64::NEG_INFINITY, f64::max));
    }
    action_values
}

/// Returns an optimal strategy of a [`TractableClass::FullyObservable`] problem, or `None` if
/// policy iteration fails to reach its tolerance.
pub fn solve_fully_observable(
    folded: &FoldedGraph,
    termination: Option<TerminationInfo>,
    layout: &Layout,
    context: &SolveContext,
) -> Result<Option<Vec<f64>>> {
    let extended_layout = layout.with_extra_infosets(1);
    let domain = BoxDomain::new(&extended_layout);
    let mut x = extended_layout.uniform_strategy();
    let (action_values, policy) = match termination {
        None => (compute_optimal_action_values(folded), None),
        Some(termination) => {
            let mut policy_iteration = PolicyIteration::new(folded, termination);
            policy_iteration.set_domain(&domain, context)?;
            if !policy_iteration.solve(&domain, context)?
                || !policy_iteration.refine_values(&domain, context)?
            {
                return Ok(None);
            }
            (policy_iteration.compute_advantages(), Some(policy_iteration.extract_policy(&domain)))
        }
    };
    let mut initial_weights = vec![0.0; folded.num_nodes()];
    folded.root.terms.iter().for_each(|term| initial_weights[term.child as usize] += term.weight);
    let statistics = compute_infoset_statistics(folded, layout);
    let mut weighted_values = vec![0.0; x.len()];
    for (id, node) in
        (0..).zip(folded.nodes()).filter(|(_, node)| node.infoset != layout.chance_infoset())
    {
        let actions = layout.range(node.infoset);
        let is_singleton = statistics[node.infoset.index()].node_count == 1;
        if let (Some(policy), true) = (&policy, is_singleton) {
            x[actions].copy_from_slice(&policy[folded.action_range(id)]);
            continue;
        }
        let weight = if is_singleton { 1.0 } else { initial_weights[id as usize] };
        add_multiple(
            &mut weighted_values[actions.clone()],
            weight,
            &action_values[folded.action_range(id)],
        );
        domain.maximize(node.infoset, &weighted_values[actions.clone()], &mut x[actions]);
    }
    x.pop();
    Ok(Some(x))
}

/// Estimates the number of coefficients in the belief graph of a
/// [`TractableClass::ObservationRecall`] problem, assuming that no beliefs merge.
fn estimate_belief_graph_size(folded: &FoldedGraph, layout: &Layout) -> f64 {
    let predecessors = find_unique_predecessors(folded, layout).unwrap_or_default();
    // Parents are visited first, so the predecessor's number of action histories is known.
    let mut history_counts = vec![1.0; layout.num_infosets()];
    let mut size = 0.0;
    for node in folded.nodes().rev().filter(|node| node.infoset != layout.chance_infoset()) {
        if let Some(Some(predecessor)) = predecessors[node.infoset.index()] {
            history_counts[node.infoset.index()] =
                history_counts[predecessor.index()] * layout.range(predecessor).len() as f64;
        }
        size += history_counts[node.infoset.index()] * (1 + node.constants.len()) as f64;
    }
    size
}

/// Returns an optimal strategy of a [`TractableClass::ObservationRecall`] problem, or `None` if its
/// belief graph is too large.
pub fn solve_over_beliefs(
    folded: &FoldedGraph,
    layout: &Layout,
    context: &SolveContext,
) -> Result<Option<Vec<f64>>> {
    let is_estimate_within_limit = estimate_belief_graph_size(folded, layout)
        <= (UNMERGED_SIZE_FACTOR * MAX_BELIEF_GRAPH_SIZE) as f64;
    let max_size = if is_estimate_within_limit {
        MAX_BELIEF_GRAPH_SIZE
    } else {
        MAX_BELIEF_GRAPH_SIZE.min(MAX_SPECULATIVE_SIZE_RATIO * folded.size())
    };
    let Some(BeliefGraph { graph: beliefs, .. }) =
        build_belief_graph(folded, layout.chance_infoset(), max_size, context)?
    else {
        return Ok(None);
    };
    let action_values = compute_optimal_action_values(&beliefs);
    let domain = BoxDomain::new(layout);
    let mut x = layout.uniform_strategy();
    let mut is_reached = vec![false; beliefs.num_nodes()];
    beliefs.root.terms.iter().for_each(|term| is_reached[term.child as usize] = true);
    // An unreached infoset takes the best action of an arbitrary one of its beliefs.
    let mut is_assigned = vec![false; layout.num_infosets()];
    for (id, belief) in beliefs.nodes().enumerate().rev() {
        if is_assigned[belief.infoset.index()] {
            continue;
        }
        let distribution = &mut x[layout.range(belief.infoset)];
        domain.maximize(
            belief.infoset,
            &action_values[beliefs.action_range(id as u32)],
            distribution,
        );
        if is_reached[id] {
            is_assigned[belief.infoset.index()] = true;
            let played_terms =
                belief.terms.iter().filter(|term| distribution[term.action as usize] > 0.0);
            played_terms.for_each(|term| is_reached[term.child as usize] = true);
        }
    }
    Ok(Some(x))
}
