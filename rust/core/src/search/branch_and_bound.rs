//! Parallel branch and bound (Land and Doig): best-first search with depth-first dives.
//!
//! The input is a root [`Node`] and a [`NodeProcessor`] for each worker. The output is an upper bound.
//!
//! Invariant: some optimum lies in an open node, or in a closed node whose bound has been recorded. So the
//! maximum of all those bounds is an upper bound for the whole problem at any time.

use std::sync::Mutex;

use super::heap::Heap;
use crate::runtime::context::lock;
use crate::runtime::heuristics::Heuristic;
use crate::{Result, SolveContext};

/// A set of strategies that may contain a better one than the incumbent.
pub trait Node {
    fn bound(&self) -> f64;
    /// Among equal bounds the deeper node is processed first, which finds a strategy that attains the bound.
    fn depth(&self) -> usize;
    fn size_in_bytes(&self) -> usize;
}

pub trait NodeProcessor<N> {
    /// A worker dives into the last child of a node while the child's bound is within this fraction of the
    /// optimality gap of the highest bound. Good strategies are found at depths that best-first search reaches late.
    const MAX_DIVE_GAP_FRACTION: f64;

    /// Returns the value of the incumbent.
    fn incumbent_value(&self) -> f64;

    /// Returns whether a node with `bound` can be pruned.
    fn can_prune(&self, bound: f64) -> bool;

    /// Bounds and branches `node`. Appends what remains open to `open_nodes`, even after an error.
    /// Returns the highest bound of the subsets that it has closed.
    fn process_node(
        &mut self,
        node: N,
        open_nodes: &mut Vec<N>,
        context: &SolveContext,
    ) -> Result<f64>;
}

struct SharedState<N> {
    queue: Heap<N>,
    /// The bytes that `queue` may still take.
    available_bytes: isize,
    /// For each worker, the highest bound of the nodes that it holds.
    worker_bounds: Vec<f64>,
    max_closed_bound: f64,
    processed_node_count: u64,
}

impl<N: Node> SharedState<N> {
    fn push(&mut self, node: N) {
        self.available_bytes -= node.size_in_bytes() as isize;
        self.queue.push(node.bound(), node.depth(), node);
    }

    fn max_open_bound(&self) -> f64 {
        self.worker_bounds.iter().copied().fold(self.queue.max_bound(), f64::max)
    }
}

pub struct BranchAndBound<N>(Mutex<SharedState<N>>);

impl<N: Node> BranchAndBound<N> {
    /// Once the open nodes take `max_queue_bytes`, the workers search depth first.
    pub fn new(root: N, max_queue_bytes: usize) -> Self {
        let mut state = SharedState {
            queue: Heap::default(),
            available_bytes: max_queue_bytes as isize,
            worker_bounds: Vec::new(),
            max_closed_bound: f64::NEG_INFINITY,
            processed_node_count: 0,
        };
        state.push(root);
        Self(state.into())
    }

    pub fn max_open_bound(&self) -> f64 {
        lock(&self.0).max_open_bound()
    }

    /// Returns the upper bound for the whole problem.
    pub fn bound(&self) -> f64 {
        let state = lock(&self.0);
        state.max_open_bound().max(state.max_closed_bound)
    }

    pub fn processed_node_count(&self) -> u64 {
        lock(&self.0).processed_node_count
    }

    pub fn create_worker(&self) -> Worker<'_, N> {
        let worker_bounds = &mut lock(&self.0).worker_bounds;
        worker_bounds.push(f64::NEG_INFINITY);
        Worker { tree: self, index: worker_bounds.len() - 1, stack: Vec::new() }
    }
}

/// The state of one thread of the search.
pub struct Worker<'a, N> {
    tree: &'a BranchAndBound<N>,
    index: usize,
    /// The node of the current dive, and the nodes for which the queue has no capacity.
    stack: Vec<N>,
}

impl<N: Node> Worker<'_, N> {
    pub fn has_work(&self, can_prune: impl FnOnce(f64) -> bool) -> bool {
        let max_bound = lock(&self.tree.0).queue.max_bound();
        !self.stack.is_empty() || max_bound > f64::NEG_INFINITY && !can_prune(max_bound)
    }

    /// Processes nodes, at least one, until `time_slice` ends or no node is available.
    pub fn process_nodes<P: NodeProcessor<N>>(
        &mut self,
        processor: &mut P,
        time_slice: &SolveContext,
        context: &SolveContext,
    ) -> Result<()> {
        while let Some(node) = self.stack.pop().or_else(|| self.dequeue_node(processor)) {
            let (previous_length, previous_value) = (self.stack.len(), processor.incumbent_value());
            let closed_bound = match processor.can_prune(node.bound()) {
                true => Ok(node.bound()),
                false => processor.process_node(node, &mut self.stack, context),
            };
            let (has_children, value) =
                (self.stack.len() > previous_length, processor.incumbent_value());
            // Depth-first search could improve the incumbent by only one tolerance per node, so after a
            // gain it continues at the highest bound. The sort is stable.
            if value > previous_value {
                self.stack.sort_by(|a, b| a.bound().total_cmp(&b.bound()));
            }
            let mut state = lock(&self.tree.0);
            let max_bound = state.queue.max_bound();
            let min_dive_bound = max_bound - P::MAX_DIVE_GAP_FRACTION * (max_bound - value);
            let dive_node = self.stack.pop_if(|node| {
                has_children && node.bound() > min_dive_bound && Heuristic::Diving.is_enabled()
            });
            while let Some(node) = self.stack.pop_if(|_| state.available_bytes > 0) {
                state.push(node);
            }
            self.stack.extend(dive_node);
            let bounds = self.stack.iter().map(N::bound);
            state.worker_bounds[self.index] = bounds.fold(f64::NEG_INFINITY, f64::max);
            state.processed_node_count += 1;
            state.max_closed_bound = state.max_closed_bound.max(closed_bound?);
            if time_slice.is_stopped() {
                break;
            }
        }
        Ok(())
    }

    fn dequeue_node(&self, processor: &impl NodeProcessor<N>) -> Option<N> {
        let mut state = lock(&self.tree.0);
        let node = state.queue.pop_if(|bound| !processor.can_prune(bound))?;
        state.available_bytes += node.size_in_bytes() as isize;
        state.worker_bounds[self.index] = node.bound();
        Some(node)
    }
}
