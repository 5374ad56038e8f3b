//! The full-information bound by lazy evaluation, which skips most nodes of a large tree.
//!
//! A node first uses its children's upper bounds over all strategies, which are at least `B`, and
//! then evaluates only the children that its best distribution `y` reaches. Once `y` reaches only
//! evaluated children, it is optimal for `B` too, since the values of the other actions can only
//! decrease.

use crate::SolveContext;
use crate::evaluation::relaxation::annotated::AnnotatedGraph;
use crate::evaluation::relaxation::choices::ChoiceStatistics;
use crate::evaluation::{FoldedNode, Term};
use crate::model::infosets::BoxDomain;

const UNVISITED: u32 = u32::MAX;
const VISITS_PER_DEADLINE_CHECK: usize = 1 << 11;

struct Visit {
    node: u32,
    /// The index in `x` at which the node's distribution starts.
    x_offset: usize,
    reach: f64,
}

/// A node on the depth-first stack, with the `value` of its latest distribution.
struct Frame<'a> {
    id: u32,
    node: FoldedNode<'a>,
    x_offset: usize,
    value: f64,
    /// The terms not yet examined since that distribution was computed.
    remaining_terms: &'a [Term],
    /// Whether a child has been evaluated since then.
    is_stale: bool,
}

pub struct LazyRelaxation<'a> {
    pub annotated: &'a AnnotatedGraph,
    /// For each node, `B` if it has been visited, and otherwise its upper bound over all
    /// strategies.
    values: Vec<f64>,
    /// Each node's index in `visits`, which lists children first.
    visit_indices: Vec<u32>,
    visits: Vec<Visit>,
    /// The distributions of the visited nodes, in the first `x_length` entries.
    x: Vec<f64>,
    x_length: usize,
    /// A buffer for the action values of the current node.
    action_values: Vec<f64>,
}

impl<'a> LazyRelaxation<'a> {
    pub fn new(annotated: &'a AnnotatedGraph) -> Self {
        Self {
            annotated,
            values: annotated.upper_bounds.clone(),
            visit_indices: vec![UNVISITED; annotated.folded.num_nodes()],
            visits: Vec::new(),
            x: Vec::new(),
            x_length: 0,
            action_values: Vec::new(),
        }
    }

    /// Returns the number of coefficients that the last bound visited.
    pub fn estimate_work(&self) -> usize {
        self.x_length + self.visits.len()
    }

    /// Writes the best distribution of `node` to `x` at `x_offset`, and returns its value.
    #[inline(always)]
    fn maximize_node(&mut self, domain: &BoxDomain, node: FoldedNode, x_offset: usize) -> f64 {
        let x = &mut self.x[x_offset..];
        if node.terms.is_empty() {
            return domain.maximize(node.infoset, node.constants, x);
        }
        self.action_values.clear();
        self.action_values.extend_from_slice(node.constants);
        node.add_child_values(&mut self.action_values, |child| self.values[child]);
        domain.maximize(node.infoset, &self.action_values, x)
    }

    #[inline(always)]
    fn make_frame(&mut self, domain: &BoxDomain, id: u32) -> Frame<'a> {
        let node = self.annotated.folded.node(id);
        let x_offset = self.x_length;
        self.x_length += node.constants.len();
        if self.x.len() < self.x_length {
            self.x.resize(2 * self.x_length, 0.0);
        }
        let value = self.maximize_node(domain, node, x_offset);
        Frame { id, node, x_offset, value, remaining_terms: node.terms, is_stale: false }
    }

    /// Computes `B` for node `id`. Returns `None` if `context` stops first.
    fn evaluate_node(&mut self, domain: &BoxDomain, id: u32, context: &SolveContext) -> Option<()> {
        let mut stack = Vec::new();
        let mut frame = self.make_frame(domain, id);
        loop {
            let needs_visit = |term: &Term| {
                let is_taken = self.x[frame.x_offset + term.action as usize] > 0.0;
                is_taken & (self.visit_indices[term.child as usize] == UNVISITED)
            };
            if let Some(term_index) = frame.remaining_terms.iter().position(needs_visit) {
                let child = self.make_frame(domain, frame.remaining_terms[term_index].child);
                stack.push(Frame {
                    remaining_terms: &frame.remaining_terms[term_index + 1..],
                    is_stale: true,
                    ..frame
                });
                frame = child;
            } else if frame.is_stale {
                let value = self.maximize_node(domain, frame.node, frame.x_offset);
                frame =
                    Frame { value, remaining_terms: frame.node.terms, is_stale: false, ..frame };
            } else {
                self.values[frame.id as usize] = frame.value;
                self.visit_indices[frame.id as usize] = self.visits.len() as u32;
                self.visits.push(Visit { node: frame.id, x_offset: frame.x_offset, reach: 0.0 });
                if self.visits.len().is_multiple_of(VISITS_PER_DEADLINE_CHECK)
                    && context.is_stopped()
                {
                    return None;
                }
                let Some(parent) = stack.pop() else { return Some(()) };
                frame = parent;
            }
        }
    }

    /// Returns the upper bound over `domain`, or `None` if `context` stops first.
    pub fn compute_bound(&mut self, domain: &BoxDomain, context: &SolveContext) -> Option<f64> {
        let AnnotatedGraph { folded, upper_bounds, .. } = self.annotated;
        for Visit { node, .. } in self.visits.drain(..) {
            self.visit_indices[node as usize] = UNVISITED;
            self.values[node as usize] = upper_bounds[node as usize];
        }
        self.x_length = 0;
        for term in &folded.root.terms {
            if self.visit_indices[term.child as usize] == UNVISITED {
                self.evaluate_node(domain, term.child, context)?;
            }
        }
        Some(folded.root.compute_value(|child| self.values[child]))
    }

    /// Adds each reached node's distribution to `choices`, after [`Self::compute_bound`].
    pub fn record_choices(&mut self, domain: &BoxDomain, choices: &mut ChoiceStatistics) {
        let AnnotatedGraph { folded, magnitudes, .. } = self.annotated;
        for term in &folded.root.terms {
            self.visits[self.visit_indices[term.child as usize] as usize].reach += term.weight;
        }
        for visit_index in (0..self.visits.len()).rev() {
            let Visit { node: id, x_offset, reach } = self.visits[visit_index];
            if reach == 0.0 {
                continue;
            }
            let node = folded.node(id);
            let x = &self.x[x_offset..];
            for term in node.terms.iter().filter(|term| x[term.action as usize] > 0.0) {
                let child = self.visit_indices[term.child as usize] as usize;
                self.visits[child].reach += reach * x[term.action as usize] * term.weight;
            }
            choices.add(domain, node.infoset, x, reach * magnitudes[id as usize]);
        }
    }
}
