//! The full-information bound with SIMD, for problems in which lazy evaluation skips few nodes.
//!
//! All nodes are sorted by height and infoset, so that the nodes in one vector share their
//! intervals.

use std::ops::Range;

use hashbrown::HashMap;

use crate::evaluation::relaxation::annotated::AnnotatedGraph;
use crate::evaluation::relaxation::choices::{ChoiceStatistics, Moments};
use crate::evaluation::{FoldedGraph, Root, Term};
use crate::model::infosets::{BoxDomain, InfosetId, Intervals};
use crate::numerics::simd::{Isa, LANES, Number, Pack};

/// The number of operations that take about as long as one coefficient visit of the lazy
/// relaxation.
const OPERATIONS_PER_VISIT: usize = 48;
/// The fixed cost of a layer, in coefficient visits.
const VISITS_PER_LAYER: usize = 4;

/// The nodes of one height and infoset, as ranges of packs. A pack of nodes has one pack of node
/// actions for each action.
struct Layer {
    infoset: InfosetId,
    nodes: Range<usize>,
    node_actions: Range<usize>,
    links: Range<usize>,
}

/// A [`Term`] whose indices count lanes. `node_action` is relative to the start of its layer.
struct Link {
    node_action: u32,
    child: u32,
    weight: f64,
}

struct LayerSize {
    node_count: usize,
    arity: usize,
}

#[derive(Default)]
pub struct LayeredRelaxation {
    layers: Vec<Layer>,
    links: Vec<Link>,
    root: Root,
    work_per_box: usize,
    /// The constant and the probability of each node action.
    constants: Vec<Pack>,
    x: Vec<Pack>,
    /// The magnitude, value and reach of each node. Padding lanes have zero magnitude and reach.
    magnitudes: Vec<Pack>,
    values: Vec<Pack>,
    reaches: Vec<Pack>,
}

#[inline(always)]
fn get_lane_mut(packs: &mut [Pack], lane_index: u32) -> &mut f64 {
    &mut packs[lane_index as usize / LANES].0[lane_index as usize % LANES]
}

#[inline(always)]
fn sum_lanes(pack: Pack) -> f64 {
    pack.0.iter().sum()
}

impl LayeredRelaxation {
    /// Returns the cost of one bound, in coefficient visits of the lazy relaxation.
    pub fn estimate_work_for(folded: &FoldedGraph) -> usize {
        let mut layers = HashMap::new();
        for (node, height) in folded.nodes().zip(folded.compute_heights()) {
            let empty_layer = LayerSize { node_count: 0, arity: node.constants.len() };
            layers.entry((height, node.infoset)).or_insert(empty_layer).node_count += 1;
        }
        let count_operations = |&LayerSize { node_count, arity }: &LayerSize| {
            node_count.next_multiple_of(LANES) * arity.pow(2) / 2
        };
        let operations = 2 * folded.size() + layers.values().map(count_operations).sum::<usize>();
        VISITS_PER_LAYER * layers.len() + operations / OPERATIONS_PER_VISIT
    }

    pub fn work_per_box(&self) -> usize {
        self.work_per_box
    }

    pub fn new(AnnotatedGraph { folded, magnitudes, .. }: &AnnotatedGraph) -> Self {
        let heights = folded.compute_heights();
        let key = |&id: &u32| (heights[id as usize], folded.node(id).infoset);
        let mut sorted_ids: Vec<u32> = (0..folded.num_nodes() as u32).collect();
        sorted_ids.sort_by_key(key);
        let mut relaxation =
            Self { work_per_box: Self::estimate_work_for(folded), ..Self::default() };
        let mut lane_indices = vec![0; sorted_ids.len()];
        for ids in sorted_ids.chunk_by(|a, b| key(a) == key(b)) {
            let arity = folded.node(ids[0]).constants.len();
            let pack_count = ids.len().div_ceil(LANES);
            let nodes = relaxation.magnitudes.len()..relaxation.magnitudes.len() + pack_count;
            let node_actions =
                relaxation.constants.len()..relaxation.constants.len() + pack_count * arity;
            let first_link = relaxation.links.len();
            relaxation.magnitudes.resize(nodes.end, Pack::ZERO);
            relaxation.constants.resize(node_actions.end, Pack::ZERO);
            for (index, &id) in ids.iter().enumerate() {
                let node = folded.node(id);
                let first_lane = index / LANES * arity * LANES + index % LANES;
                let get_lane_index = |action: u32| first_lane as u32 + action * LANES as u32;
                lane_indices[id as usize] = (nodes.start * LANES + index) as u32;
                *get_lane_mut(&mut relaxation.magnitudes, lane_indices[id as usize]) =
                    magnitudes[id as usize];
                for (action, &constant) in (0..).zip(node.constants) {
                    *get_lane_mut(
                        &mut relaxation.constants[node_actions.start..],
                        get_lane_index(action),
                    ) = constant;
                }
                relaxation.links.extend(node.terms.iter().map(
                    |&Term { action, child, weight }| Link {
                        node_action: get_lane_index(action),
                        child: lane_indices[child as usize],
                        weight,
                    },
                ));
            }
            let infoset = folded.node(ids[0]).infoset;
            relaxation.layers.push(Layer {
                infoset,
                nodes,
                node_actions,
                links: first_link..relaxation.links.len(),
            });
        }
        relaxation.root = folded.root.clone();
        relaxation
            .root
            .terms
            .iter_mut()
            .for_each(|term| term.child = lane_indices[term.child as usize]);
        relaxation.x = relaxation.constants.clone();
        relaxation.values = relaxation.magnitudes.clone();
        relaxation
    }

    pub fn compute_bound(&mut self, domain: &BoxDomain) -> f64 {
        Isa::selected().run(
            #[inline(always)]
            || self.compute_values(domain),
        );
        self.root.compute_value(|child| self.values[child / LANES].0[child % LANES])
    }

    #[inline(always)]
    fn compute_values(&mut self, domain: &BoxDomain) {
        let values = &mut self.values[..];
        let mut sums = Vec::new();
        for layer in &self.layers {
            let mut action_values = &self.constants[layer.node_actions.clone()];
            if !layer.links.is_empty() {
                action_values.clone_into(&mut sums);
                for &Link { node_action, child, weight } in &self.links[layer.links.clone()] {
                    *get_lane_mut(&mut sums, node_action) += weight * *get_lane_mut(values, child);
                }
                action_values = &sums;
            }
            let intervals = domain.intervals(layer.infoset);
            let x = &mut self.x[layer.node_actions.clone()];
            let values = &mut values[layer.nodes.clone()];
            match intervals.low.len() {
                2 => maximize_packs(intervals, 2, action_values, x, values),
                3 => maximize_packs(intervals, 3, action_values, x, values),
                4 => maximize_packs(intervals, 4, action_values, x, values),
                5 => maximize_packs(intervals, 5, action_values, x, values),
                arity => maximize_packs(intervals, arity, action_values, x, values),
            }
        }
    }

    /// Adds each reached node's distribution to `choices`, after [`Self::compute_bound`].
    pub fn record_choices(&mut self, domain: &BoxDomain, choices: &mut ChoiceStatistics) {
        self.reaches.clear();
        self.reaches.resize(self.values.len(), Pack::ZERO);
        self.root
            .terms
            .iter()
            .for_each(|term| *get_lane_mut(&mut self.reaches, term.child) += term.weight);
        Isa::selected().run(
            #[inline(always)]
            || self.propagate_reach(domain, choices),
        );
    }

    #[inline(always)]
    fn propagate_reach(&mut self, domain: &BoxDomain, choices: &mut ChoiceStatistics) {
        let reaches = &mut self.reaches[..];
        let mut node_weights = Vec::new();
        let mut moments = Vec::new();
        for layer in self.layers.iter().rev() {
            let low = &domain.low[domain.layout.range(layer.infoset)];
            let x = &mut self.x[layer.node_actions.clone()];
            let mut weight = Pack::ZERO;
            node_weights.clear();
            for node in layer.nodes.clone() {
                let node_weight = reaches[node] * self.magnitudes[node];
                weight += node_weight;
                node_weights.push(node_weight);
            }
            if weight.nonzero_mask() == 0 {
                continue;
            }
            moments.clear();
            for (action, &lower_bound) in low.iter().enumerate() {
                let mut sum = Pack::ZERO;
                let mut sum_of_squares = Pack::ZERO;
                for (index, &node_weight) in node_weights.iter().enumerate() {
                    let x = &mut x[index * low.len() + action];
                    let offset = *x - Pack::splat(lower_bound);
                    sum += node_weight * offset;
                    sum_of_squares += node_weight * offset * offset;
                    // From here on, `x` holds the reach of the node action.
                    *x = *x * reaches[layer.nodes.start + index];
                }
                moments.push(Moments {
                    weight: sum_lanes(weight),
                    sum: sum_lanes(sum),
                    sum_of_squares: sum_lanes(sum_of_squares),
                });
            }
            choices.add_moments(domain, layer.infoset, moments.iter().copied());
            for &Link { node_action, child, weight } in &self.links[layer.links.clone()] {
                *get_lane_mut(reaches, child) += weight * *get_lane_mut(x, node_action);
            }
        }
    }
}

/// Computes the best distribution and value for each pack of nodes. A literal `arity` lets the
/// compiler unroll the loops.
#[inline(always)]
fn maximize_packs(
    intervals: Intervals,
    arity: usize,
    action_values: &[Pack],
    x: &mut [Pack],
    values: &mut [Pack],
) {
    for (index, value) in values.iter_mut().enumerate() {
        *value =
            intervals.maximize(&action_values[index * arity..][..arity], &mut x[index * arity..]);
    }
}
