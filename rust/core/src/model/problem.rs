//! A problem as a tree or a graph, with the operations that both representations support.

use std::borrow::Cow;

use crate::model::fingerprint::Fingerprint;
use crate::model::graph::{Graph, TerminationInfo};
use crate::model::infosets::{Labels, Layout};
use crate::model::tree::{Node, ParentActions, Recall, Tree, TreeStatistics};
use crate::numerics::layout::ValueAndGradient;
use crate::runtime::error::Message;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Error, Result, SolveContext};

#[derive(Debug)]
pub enum Problem {
    Tree(Tree),
    Graph(Graph),
}

/// Calls `$method` on the tree or the graph.
macro_rules! dispatch {
    ($problem:expr, $method:ident($($argument:expr),*)) => {
        match $problem {
            Problem::Tree(tree) => tree.$method($($argument),*),
            Problem::Graph(graph) => graph.$method($($argument),*),
        }
    };
}

impl Problem {
    /// Converts `graph` to a tree if [`Graph::is_tree`] holds, since trees compile to faster
    /// circuits.
    pub fn from_graph(
        graph: Graph,
        memory_limit: &MemoryLimit,
        context: &SolveContext,
    ) -> Result<Self> {
        match graph.is_tree() {
            true => graph.unroll(memory_limit, context).map(Self::Tree),
            false => Ok(Self::Graph(graph)),
        }
    }

    pub fn labels(&self) -> &Labels {
        dispatch!(self, labels())
    }

    pub fn layout(&self) -> &Layout {
        dispatch!(self, layout())
    }

    pub fn payoff_range(&self) -> (f64, f64) {
        dispatch!(self, payoff_range())
    }

    pub fn classify_recall(&self, context: &SolveContext) -> Result<Recall<'_>> {
        dispatch!(self, classify_recall(context))
    }

    /// Returns each infoset's parent action, or `None` if recall is not perfect.
    pub fn find_parent_actions(&self, context: &SolveContext) -> Result<Option<ParentActions>> {
        dispatch!(self, find_parent_actions(context))
    }

    pub fn has_cycles(&self) -> bool {
        matches!(self, Self::Graph(graph) if graph.has_cycles())
    }

    /// Returns `None` for an acyclic problem.
    pub(crate) fn termination_info(&self) -> Option<TerminationInfo> {
        if let Self::Graph(graph) = self { graph.termination_info() } else { None }
    }

    /// Returns the node count of the unrolled tree. The count is rounded above 2^53, and is
    /// infinite on overflow or with cycles.
    pub fn num_nodes(&self) -> f64 {
        match self {
            Self::Tree(tree) => tree.num_nodes() as f64,
            Self::Graph(graph) => graph.statistics().node_count(),
        }
    }

    pub fn stored_node_count(&self) -> usize {
        match self {
            Self::Tree(tree) => tree.num_nodes(),
            Self::Graph(graph) => graph.stored_node_count(),
        }
    }

    pub fn compute_statistics(&self, context: &SolveContext) -> Result<TreeStatistics> {
        match self {
            Self::Tree(tree) => tree.compute_statistics(context),
            Self::Graph(graph) => Ok(graph.statistics()),
        }
    }

    pub fn compute_fingerprint(&self, context: &SolveContext) -> Result<String> {
        match self {
            Self::Tree(tree) => Fingerprint::hash_tree(tree, context),
            Self::Graph(graph) => graph.compute_fingerprint(context),
        }
    }

    /// Returns the first `max_count` nodes in preorder of the unrolled tree, truncated at
    /// `max_depth`.
    pub fn collect_top_nodes(
        &self,
        max_count: usize,
        max_depth: usize,
        context: &SolveContext,
    ) -> Result<Vec<Node<'_>>> {
        let mut nodes = Vec::new();
        let mut visit = |node, depth: usize| {
            nodes.extend((depth <= max_depth && nodes.len() < max_count).then_some(node));
            depth < max_depth && nodes.len() < max_count
        };
        match self {
            Self::Graph(graph) => graph.traverse_unrolled(context, visit)?,
            Self::Tree(tree) => tree.traverse(context, |_, node, history| {
                visit(node, history.len());
                Ok(())
            })?,
        }
        Ok(nodes)
    }

    /// Returns the value and the gradient at `x` by the scalar reference implementation.
    pub fn compute_reference_gradient(&self, x: &[f64]) -> Result<ValueAndGradient> {
        match self {
            Self::Tree(tree) => tree.compute_reference_gradient(x),
            Self::Graph(graph) => Ok(graph.compute_reference_gradient(x)),
        }
    }

    /// Returns the problem as a tree. `purpose`, such as "a text format", is the subject of the
    /// error message if the tree is too large.
    pub fn to_tree(
        &self,
        purpose: &str,
        memory_limit: &MemoryLimit,
        context: &SolveContext,
    ) -> Result<Cow<'_, Tree>> {
        let make_error = |cause: Message| {
            let reason = format!(
                "{purpose} needs the unrolled tree, but {}. The problem can still be evaluated, \
                 solved by irrs and saved as .npz",
                cause.reason
            );
            Error::TooLarge(Message { reason, ..cause })
        };
        match self {
            Self::Tree(tree) => Ok(Cow::Borrowed(tree)),
            Self::Graph(graph) if graph.has_cycles() => Err(make_error(
                "a problem with cycles unrolls to an infinite tree".to_owned().into(),
            )),
            Self::Graph(graph) => match graph.unroll(memory_limit, context) {
                Err(Error::TooLarge(cause)) => Err(make_error(cause)),
                unrolled => unrolled.map(Cow::Owned),
            },
        }
    }

    pub fn to_graph(&self, context: &SolveContext) -> Result<Cow<'_, Graph>> {
        match self {
            Self::Tree(tree) => {
                let node_count = tree.num_nodes() as f64;
                MemoryLimit::default().check_graph_size("exactly", node_count, node_count)?;
                Graph::from_tree(tree, context).map(Cow::Owned)
            }
            Self::Graph(graph) => Ok(Cow::Borrowed(graph)),
        }
    }
}
