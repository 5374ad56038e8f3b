//! Symbolic LU factorisation of a Markov chain: the elimination order and the resulting fill
//! pattern.
//!
//! The order is Markowitz's: the next pivot is the node with the smallest product of in-degree and
//! out-degree. Elimination stops where further pivots would cost more than GMRES on the remaining
//! nodes, which form the Schur complement.

use hashbrown::HashSet;

use crate::numerics::digraph::JaggedArray;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Result, SolveContext};

/// The maximum number of multiplications of a partial factorisation.
const MAX_PARTIAL_WORK: f64 = 3e8;
/// The maximum number of multiplications of a complete factorisation.
const MAX_COMPLETE_WORK: f64 = 3e9;
/// Pivot selection never stops early before this many multiplications.
const MIN_WORK_BEFORE_EARLY_STOP: f64 = 1e7;
/// The maximum net number of entries that elimination may add to the active submatrix.
const MAX_FILL_IN: usize = 20_000_000;
/// The estimated GMRES iteration count is this factor times the square root of the episode length.
const GMRES_ITERATION_FACTOR: f64 = 10.0;
/// The estimated multiplications for orthogonalisation, per node and GMRES iteration.
const ORTHOGONALIZATION_WORK_PER_NODE: f64 = 30.0;
const BYTES_PER_ENTRY: f64 = 100.0;
/// A node whose out-degree exceeds the number of inserted edges by this factor detects duplicate
/// edges with a hash set. Other nodes scan their child lists.
const HASH_SET_DEGREE_RATIO: usize = 64;

#[derive(Debug)]
pub struct SymbolicFactorization {
    /// The pivots in elimination order, followed by the nodes of the Schur complement.
    pub permutation: Vec<u32>,
    pub pivot_count: usize,
    /// For each node, its index in `permutation`.
    pub inverse_permutation: Vec<u32>,
    /// The column indices in each row of `L`. Rows and columns are indices into `permutation`.
    pub lower: JaggedArray<u32>,
    /// The column indices in each row of `U`, numbered like those of `lower`.
    pub upper: JaggedArray<u32>,
    /// The estimated multiplications to compute the values and visit counts of one chain.
    pub solve_cost: f64,
}

/// A node's off-diagonal edges in the active submatrix. Eliminated nodes leave the lists lazily,
/// but the degrees are exact.
#[derive(Clone, Default)]
struct Adjacency {
    parents: Vec<u32>,
    children: Vec<u32>,
    in_degree: usize,
    out_degree: usize,
    /// A copy of `children` for nodes of high out-degree. See [`HASH_SET_DEGREE_RATIO`].
    child_set: Option<Box<HashSet<u32>>>,
}

/// The graph of the active submatrix: the nodes that are not yet eliminated, with their fill-in.
struct EliminationGraph {
    adjacency: Vec<Adjacency>,
    is_eliminated: Vec<bool>,
    /// For each node, the number of the last child-list scan that visited it.
    last_scans: Vec<usize>,
    scan_count: usize,
    edge_count: usize,
}

impl EliminationGraph {
    /// Adds an edge from `parent` to each of `children`, except for duplicates and self-loops.
    fn add_edges(&mut self, parent: u32, children: &[u32]) {
        let mut row = std::mem::take(&mut self.adjacency[parent as usize]);
        if row.child_set.is_none() && row.out_degree > HASH_SET_DEGREE_RATIO * (children.len() + 1)
        {
            row.child_set = Some(Box::new(row.children.iter().copied().collect()));
        }
        self.scan_count += 1;
        if row.child_set.is_none() {
            row.children.retain(|&child| {
                self.last_scans[child as usize] = self.scan_count;
                !self.is_eliminated[child as usize]
            });
        }
        for &child in children.iter().filter(|&&child| child != parent) {
            let is_new = match &mut row.child_set {
                Some(child_set) => child_set.insert(child),
                None => {
                    std::mem::replace(&mut self.last_scans[child as usize], self.scan_count)
                        != self.scan_count
                }
            };
            if is_new {
                row.children.push(child);
                row.out_degree += 1;
                self.adjacency[child as usize].parents.push(parent);
                self.adjacency[child as usize].in_degree += 1;
                self.edge_count += 1;
            }
        }
        self.adjacency[parent as usize] = row;
    }

    /// Returns the number of multiplications that eliminating `node` takes.
    fn markowitz_cost(&self, node: u32) -> usize {
        self.adjacency[node as usize].in_degree * self.adjacency[node as usize].out_degree
    }

    /// Returns the Markowitz cost quantised to three significant bits, so that few changes of the
    /// cost reorder the queue.
    fn priority(&self, node: u32) -> u32 {
        (self.markowitz_cost(node) as f32).to_bits().saturating_sub(0.5f32.to_bits()) >> 21
    }

    /// Removes `node`, and adds an edge from each of its parents to each of its children.
    fn eliminate_node(&mut self, node: u32) -> Neighbors {
        let Adjacency { mut parents, mut children, .. } =
            std::mem::take(&mut self.adjacency[node as usize]);
        self.is_eliminated[node as usize] = true;
        parents.retain(|&parent| !self.is_eliminated[parent as usize]);
        children.retain(|&child| !self.is_eliminated[child as usize]);
        self.edge_count -= parents.len() + children.len();
        children.iter().for_each(|&child| self.adjacency[child as usize].in_degree -= 1);
        for &parent in &parents {
            self.adjacency[parent as usize].out_degree -= 1;
            self.add_edges(parent, &children);
        }
        Neighbors { parents, children }
    }
}

/// The neighbours of a node at the time of its elimination.
struct Neighbors {
    parents: Vec<u32>,
    children: Vec<u32>,
}

/// A min-priority queue of nodes. Nodes of equal priority are popped in last-in, first-out order.
#[derive(Default)]
struct BucketQueue {
    buckets: Vec<Vec<u32>>,
    /// All buckets below this index are empty.
    min_priority: usize,
}

struct QueueEntry {
    priority: u32,
    node: u32,
}

impl BucketQueue {
    fn push(&mut self, priority: u32, node: u32) {
        self.buckets.resize_with(self.buckets.len().max(priority as usize + 1), Vec::new);
        self.buckets[priority as usize].push(node);
        self.min_priority = self.min_priority.min(priority as usize);
    }

    fn pop(&mut self) -> Option<QueueEntry> {
        loop {
            match self.buckets.get_mut(self.min_priority)?.pop() {
                Some(node) => return Some(QueueEntry { priority: self.min_priority as u32, node }),
                None => self.min_priority += 1,
            }
        }
    }
}

/// An eliminated node, with its parents at the time of its elimination.
struct Pivot {
    node: u32,
    parents: Vec<u32>,
}

struct PivotSequence {
    pivots: Vec<Pivot>,
    /// The estimated multiplications for the elimination and for GMRES on the remaining nodes.
    cost: f64,
}

/// Returns the prefix of the Markowitz ordering that has the lowest estimated cost.
fn select_pivots(
    children: &JaggedArray<u32>,
    episode_length: f64,
    context: &SolveContext,
) -> Result<PivotSequence> {
    let node_count = children.num_rows();
    let mut graph = EliminationGraph {
        adjacency: vec![Adjacency::default(); node_count],
        is_eliminated: vec![false; node_count],
        last_scans: vec![0; node_count],
        scan_count: 0,
        edge_count: 0,
    };
    (0..node_count).for_each(|parent| graph.add_edges(parent as u32, children.row(parent)));
    let estimate_gmres_cost = |dimension: usize, edge_count: usize| {
        if episode_length.is_infinite() && dimension > 0 {
            return f64::INFINITY;
        }
        let iterations = (GMRES_ITERATION_FACTOR * episode_length.sqrt()).min(dimension as f64);
        2.0 * iterations * (edge_count as f64 + ORTHOGONALIZATION_WORK_PER_NODE * dimension as f64)
    };
    let max_work = if episode_length.is_infinite() { MAX_COMPLETE_WORK } else { MAX_PARTIAL_WORK };
    // Each node is in the queue with this priority, which is at most its current priority.
    let mut queued_priorities: Vec<u32> =
        (0..node_count as u32).map(|node| graph.priority(node)).collect();
    let mut queue = BucketQueue::default();
    (0..node_count).rev().for_each(|node| queue.push(queued_priorities[node], node as u32));
    let mut pivots = Vec::new();
    let mut work = 0.0;
    let mut best_cost = estimate_gmres_cost(node_count, graph.edge_count);
    let mut best_pivot_count = 0;
    while let Some(QueueEntry { priority, node }) = queue.pop() {
        if graph.is_eliminated[node as usize] || priority != queued_priorities[node as usize] {
            continue;
        }
        if priority < graph.priority(node) {
            queued_priorities[node as usize] = graph.priority(node);
            queue.push(graph.priority(node), node);
            continue;
        }
        let markowitz_cost = graph.markowitz_cost(node);
        work += markowitz_cost as f64;
        if work > best_cost.min(max_work) || graph.edge_count > children.entries.len() + MAX_FILL_IN
        {
            break;
        }
        if markowitz_cost > 1_000 || pivots.len().is_multiple_of(256) {
            context.check_stopped()?;
        }
        let Neighbors { parents, children } = graph.eliminate_node(node);
        for &neighbor in parents.iter().chain(&children) {
            if graph.priority(neighbor) < queued_priorities[neighbor as usize] {
                queued_priorities[neighbor as usize] = graph.priority(neighbor);
                queue.push(graph.priority(neighbor), neighbor);
            }
        }
        pivots.push(Pivot { node, parents });
        let cost = work + estimate_gmres_cost(node_count - pivots.len(), graph.edge_count);
        if cost <= best_cost && cost.is_finite() {
            (best_cost, best_pivot_count) = (cost, pivots.len());
        }
        // Fill-in is growing and GMRES is affordable, so selecting more pivots costs more than it
        // saves.
        if work > MIN_WORK_BEFORE_EARLY_STOP
            && cost > 2.0 * best_cost
            && best_cost < 2.0 * MAX_PARTIAL_WORK
        {
            break;
        }
    }
    pivots.truncate(best_pivot_count);
    Ok(PivotSequence { pivots, cost: best_cost })
}

impl SymbolicFactorization {
    /// Factorises the pattern `children` for episodes of about `episode_length` steps. If
    /// `episode_length` is infinite, all nodes are eliminated, or none if that exceeds the limit on
    /// work or fill-in.
    pub fn new(
        children: &JaggedArray<u32>,
        episode_length: f64,
        context: &SolveContext,
    ) -> Result<Self> {
        let node_count = children.num_rows();
        let edge_count = children.entries.len();
        let bytes = (node_count + edge_count) as f64 * BYTES_PER_ENTRY;
        MemoryLimit::default()
            .check_bytes(bytes, || format!("the Markov chain has {edge_count} edges"))?;
        let PivotSequence { pivots, cost } = select_pivots(children, episode_length, context)?;
        let pivot_count = pivots.len();
        let mut inverse_permutation = vec![u32::MAX; node_count];
        let mut permutation: Vec<u32> = pivots.iter().map(|pivot| pivot.node).collect();
        permutation.iter().for_each(|&node| inverse_permutation[node as usize] = 0);
        permutation.extend(
            (0..node_count as u32).filter(|&node| inverse_permutation[node as usize] == u32::MAX),
        );
        (0..).zip(&permutation).for_each(|(row, &node)| inverse_permutation[node as usize] = row);

        let node_rows = &inverse_permutation;
        let lower_entries = pivots.iter().zip(0..).flat_map(|(pivot, column)| {
            pivot.parents.iter().map(move |&parent| (node_rows[parent as usize], column))
        });
        let lower = JaggedArray::from_pairs(node_count, lower_entries);
        let mut upper = JaggedArray::default();
        // For each column, the last row in which it appeared.
        let mut last_rows = vec![usize::MAX; node_count];
        let mut columns = Vec::new();
        for (row, &node) in permutation.iter().enumerate() {
            if row.is_multiple_of(256) {
                context.check_stopped()?;
            }
            last_rows[row] = row;
            let mut add_column = |column: u32| {
                let is_upper = column as usize >= row.min(pivot_count);
                if is_upper && std::mem::replace(&mut last_rows[column as usize], row) != row {
                    columns.push(column);
                }
            };
            children
                .row(node as usize)
                .iter()
                .for_each(|&child| add_column(node_rows[child as usize]));
            for &pivot_row in lower.row(row) {
                upper.row(pivot_row as usize).iter().copied().for_each(&mut add_column);
            }
            columns.sort_unstable();
            upper.push(columns.drain(..));
        }
        let solve_cost = cost + (node_count + edge_count) as f64;
        Ok(Self { permutation, pivot_count, inverse_permutation, lower, upper, solve_cost })
    }

    /// Returns whether all nodes are eliminated, so that no Schur complement remains.
    pub fn is_complete(&self) -> bool {
        self.pivot_count == self.permutation.len()
    }
}
