//! Graph analysis of a cyclic problem under a box of strategies, which uses only the supports.
//!
//! Nodes that can cycle among each other with zero reward form an *end component*. They all have
//! the same value: 0 for remaining, or the value of the best exit action. So an end component is
//! collapsed into one node, its *representative*. A node that cannot reach termination or an end
//! component with probability 1 has the value minus infinity.

use std::collections::VecDeque;

use crate::evaluation::fold::{FoldedGraph, Term};
use crate::model::infosets::BoxDomain;
use crate::numerics::digraph::{ActionGraph, JaggedArray};
use crate::{Result, SolveContext};

/// A finite substitute for minus infinity, so that 0 times the score is 0.
pub const EXCLUDED_SCORE: f64 = -1e200;

/// The result of the analysis. A *node action* is one action of one node.
#[derive(Default)]
pub struct SupportAnalysis {
    /// For each node action, whether it is reachable and can avoid the value minus infinity.
    pub is_allowed: Vec<bool>,
    /// For each node action, whether it stays inside an end component.
    pub is_internal: Vec<bool>,
    /// Each node's representative, which is the node itself outside end components.
    pub representatives: Vec<u32>,
    /// The nodes of each representative, without those that have no allowed action.
    pub members: JaggedArray<u32>,
    /// For each node outside end components, a node action on a shortest path to termination or to
    /// an end component.
    pub progress_actions: Vec<Option<u32>>,
}

/// Returns the graph of all node actions and their successors.
pub fn build_action_graph(folded: &FoldedGraph) -> ActionGraph {
    let mut owners = Vec::new();
    let mut children = JaggedArray::default();
    for (id, node) in (0..).zip(folded.nodes()) {
        for terms in node.terms_by_action() {
            owners.push(id);
            children.push(terms.iter().filter(|term| term.weight > 0.0).map(|term| term.child));
        }
    }
    ActionGraph::new(folded.num_nodes(), owners, children)
}

/// Returns whether `domain` has a distribution for `node` that uses only the enabled actions.
fn can_restrict_support(
    folded: &FoldedGraph,
    domain: &BoxDomain,
    node: usize,
    is_enabled: &[bool],
) -> bool {
    let intervals = domain.intervals(folded.node(node as u32).infoset);
    let max_mass: f64 = intervals
        .high
        .iter()
        .zip(is_enabled)
        .filter(|(_, is_enabled)| **is_enabled)
        .map(|(high, _)| high)
        .sum();
    max_mass >= 1.0
        && intervals.low.iter().zip(is_enabled).all(|(&low, &is_enabled)| is_enabled || low == 0.0)
}

/// Searches breadth first backwards from the node actions `targets`. Returns, for each node that
/// reaches a target through enabled node actions, the first node action of such a path.
pub fn find_progress_actions(
    action_graph: &ActionGraph,
    is_enabled: &[bool],
    targets: impl Iterator<Item = usize>,
) -> Vec<Option<u32>> {
    let mut progress_actions = vec![None; action_graph.node_actions.num_rows()];
    let mut queue: VecDeque<_> =
        targets.map(|target| (action_graph.owners[target], target as u32)).collect();
    while let Some((node, node_action)) = queue.pop_front() {
        if progress_actions[node as usize].is_none() {
            progress_actions[node as usize] = Some(node_action);
            let incoming_actions = action_graph
                .incoming_actions
                .row(node as usize)
                .iter()
                .filter(|&&node_action| is_enabled[node_action as usize]);
            queue.extend(
                incoming_actions
                    .map(|&node_action| (action_graph.owners[node_action as usize], node_action)),
            );
        }
    }
    progress_actions
}

impl SupportAnalysis {
    pub fn empty(folded: &FoldedGraph) -> Self {
        let all_false = vec![false; folded.num_node_actions()];
        let representatives = (0..folded.num_nodes() as u32).collect();
        Self {
            is_allowed: all_false.clone(),
            is_internal: all_false,
            representatives,
            ..Self::default()
        }
    }

    /// `action_graph` is `Some` if an episode may not terminate.
    pub fn new(
        folded: &FoldedGraph,
        action_graph: Option<&ActionGraph>,
        domain: &BoxDomain,
        context: &SolveContext,
    ) -> Result<Self> {
        let node_count = folded.num_nodes();
        let mut support =
            Self { is_allowed: find_reachable_actions(folded, domain), ..Self::empty(folded) };
        if let Some(action_graph) = action_graph {
            support.find_components(folded, action_graph, domain, context)?;
            support.exclude_infinite_cost_nodes(folded, action_graph, domain, context)?;
        }
        let live_nodes = (0..node_count as u32)
            .filter(|&id| support.is_allowed[folded.action_range(id)].contains(&true));
        support.members = JaggedArray::from_pairs(
            node_count,
            live_nodes.map(|id| (support.representatives[id as usize], id)),
        );
        Ok(support)
    }

    pub fn is_in_component(&self, folded: &FoldedGraph, id: u32) -> bool {
        self.is_internal[folded.action_range(id)].contains(&true)
    }

    fn find_components(
        &mut self,
        folded: &FoldedGraph,
        action_graph: &ActionGraph,
        domain: &BoxDomain,
        context: &SolveContext,
    ) -> Result<()> {
        for ((is_internal, &is_allowed), info) in
            self.is_internal.iter_mut().zip(&self.is_allowed).zip(&folded.action_infos)
        {
            *is_internal =
                is_allowed && info.exit_probability == 0.0 && info.absolute_constant == 0.0;
        }
        let is_feasible = |node: usize, is_enabled: &[bool]| {
            can_restrict_support(folded, domain, node, is_enabled)
        };
        let components =
            action_graph.find_end_components(&mut self.is_internal, is_feasible, context)?;
        let mut first_members = vec![None; components.len()];
        for (id, component) in (0..).zip(components) {
            self.representatives[id as usize] =
                *first_members[component as usize].get_or_insert(id);
        }
        Ok(())
    }

    fn exclude_infinite_cost_nodes(
        &mut self,
        folded: &FoldedGraph,
        action_graph: &ActionGraph,
        domain: &BoxDomain,
        context: &SolveContext,
    ) -> Result<()> {
        loop {
            context.check_stopped()?;
            let is_safe = |&node_action: &usize| {
                self.is_internal[node_action]
                    || self.is_allowed[node_action]
                        && folded.action_infos[node_action].exit_probability > 0.0
            };
            let targets = (0..self.is_allowed.len()).filter(is_safe);
            self.progress_actions = find_progress_actions(action_graph, &self.is_allowed, targets);
            let has_no_route = |&node: &usize| {
                self.progress_actions[node].is_none()
                    && self.is_allowed[action_graph.node_actions.row_range(node)].contains(&true)
            };
            let mut infinite_cost_nodes: Vec<usize> =
                (0..self.progress_actions.len()).filter(has_no_route).collect();
            if infinite_cost_nodes.is_empty() {
                return Ok(());
            }
            while let Some(node) = infinite_cost_nodes.pop() {
                self.is_allowed[action_graph.node_actions.row_range(node)].fill(false);
                for &node_action in action_graph.incoming_actions.row(node) {
                    let owner = action_graph.owners[node_action as usize] as usize;
                    if std::mem::take(&mut self.is_allowed[node_action as usize])
                        && !can_restrict_support(
                            folded,
                            domain,
                            owner,
                            &self.is_allowed[action_graph.node_actions.row_range(owner)],
                        )
                    {
                        infinite_cost_nodes.push(owner);
                    }
                }
            }
        }
    }
}

/// Returns, for each node action, whether some strategy in `domain` takes it.
fn find_reachable_actions(folded: &FoldedGraph, domain: &BoxDomain) -> Vec<bool> {
    let mut is_reachable = vec![false; folded.num_node_actions()];
    let mut is_visited = vec![false; folded.num_nodes()];
    let mut mark_visited = |term: &&Term| {
        term.weight > 0.0 && !std::mem::replace(&mut is_visited[term.child as usize], true)
    };
    let mut stack: Vec<u32> =
        folded.root.terms.iter().filter(&mut mark_visited).map(|term| term.child).collect();
    while let Some(id) = stack.pop() {
        let node = folded.node(id);
        let high = &domain.high[domain.layout.range(node.infoset)];
        is_reachable[folded.action_range(id)]
            .iter_mut()
            .zip(high)
            .for_each(|(is_reachable, &high)| *is_reachable = high > 0.0);
        let enabled_terms = node.terms.iter().filter(|term| high[term.action as usize] > 0.0);
        stack.extend(enabled_terms.filter(&mut mark_visited).map(|term| term.child));
    }
    is_reachable
}
