//! Restricts a circuit to the nodes that strategies with a given support need.
//!
//! Below one action of probability 0 only values are needed, and below two such actions a node is
//! dead. The restriction drops only terms that are exactly zero and preserves the order of the
//! others, so a pruned circuit gives bitwise identical results. When to prune therefore affects
//! only speed.

use std::time::Instant;

use rayon::prelude::*;

use crate::evaluation::circuit::segment::{
    BuiltSegment, CircuitSegment, ConstantRows, Leaf, Link, RowGroup, SegmentBuilder,
};
use crate::evaluation::circuit::{Block, BlockRoot, Circuit, RootLink};
use crate::model::infosets::InfosetId;

/// The number of zero-probability actions on the path to a node at which the node is dead.
const DEAD_ZERO_COUNT: u8 = 2;
/// Pruned blocks are merged until they have this many nodes.
const MIN_MERGED_BLOCK_NODES: usize = 16_384;
/// Unreached subtrees contribute to no part's gradient, so those of this many parts are merged into
/// one part.
const UNREACHED_PARTS_PER_MERGE: usize = 8;

/// A result with the time that computing it took, summed over all threads.
pub struct Timed<T> {
    pub result: T,
    pub seconds: f64,
}

/// The constants of one node.
pub struct Row<'a> {
    pub infoset: InfosetId,
    pub constants: &'a [f64],
}

struct MarkedRoot {
    slot: u32,
    zero_count: u8,
}

/// Overwrites `live_indices` with the indices whose zero count is below [`DEAD_ZERO_COUNT`],
/// without branching.
fn select_live_indices(
    live_indices: &mut Vec<u32>,
    zero_counts: impl ExactSizeIterator<Item = u8>,
) {
    live_indices.resize(zero_counts.len(), 0);
    let mut live_count = 0;
    for (index, zero_count) in zero_counts.enumerate() {
        live_indices[live_count] = index as u32;
        live_count += usize::from(zero_count < DEAD_ZERO_COUNT);
    }
    live_indices.truncate(live_count);
}

/// Calls `visit` with each of the ascending `indices` and its row, or `None` past the last row.
pub fn for_each_row(
    rows: &ConstantRows,
    indices: &[u32],
    mut visit: impl FnMut(usize, Option<Row>),
) {
    let mut groups = &rows.groups[..];
    let mut first_row = 0;
    let mut first_constant = 0;
    for &index in indices {
        while let Some((group, tail)) = groups.split_first()
            && index >= first_row + group.row_count
        {
            first_row += group.row_count;
            first_constant += group.row_count * group.arity;
            groups = tail;
        }
        let row = groups.first().map(|&RowGroup { infoset, arity, .. }| {
            let start = (first_constant + (index - first_row) * arity) as usize;
            Row { infoset, constants: &rows.constants[start..start + arity as usize] }
        });
        visit(index as usize, row);
    }
}

/// Finds the live nodes and links of a segment, and copies them into a builder.
#[derive(Default)]
pub struct SupportFilter<'a> {
    /// 1 for each action outside the support.
    zero_mask: &'a [u8],
    /// For each slot, the minimum number of zero-probability actions on a path to it.
    pub zero_counts: Vec<u8>,
    /// The indices of the live links, parents first.
    pub live_links: Vec<u32>,
    pub live_leaves: Vec<u32>,
    live_slots: Vec<u32>,
    /// For each live slot, the index of its node in the builder.
    builder_nodes: Vec<u32>,
}

impl<'a> SupportFilter<'a> {
    pub fn new(zero_mask: &'a [u8]) -> Self {
        Self { zero_mask, ..Self::default() }
    }

    /// Finds the live links and leaves of `segment`, and returns their number. `roots` yields the
    /// slot and the zero count of each root.
    fn mark_live(
        &mut self,
        segment: &CircuitSegment,
        roots: impl Iterator<Item = MarkedRoot>,
    ) -> usize {
        self.zero_counts.clear();
        self.zero_counts.resize(segment.num_slots(), DEAD_ZERO_COUNT);
        roots.for_each(|root| self.zero_counts[root.slot as usize] = root.zero_count);
        self.live_links.resize(segment.links().len(), 0);
        let zero_counts = &mut self.zero_counts[..];
        let live_links = &mut self.live_links[..];
        let mut live_count = 0;
        for (index, link) in segment.links().iter().enumerate().rev() {
            let child_zero_count =
                zero_counts[link.parent as usize] + self.zero_mask[link.action as usize];
            zero_counts[link.child as usize] =
                zero_counts[link.child as usize].min(child_zero_count);
            live_links[live_count] = index as u32;
            live_count += usize::from(child_zero_count < DEAD_ZERO_COUNT);
        }
        self.live_links.truncate(live_count);
        let child_zero_count = |leaf: &Leaf| {
            self.zero_counts[leaf.parent as usize] + self.zero_mask[leaf.action as usize]
        };
        select_live_indices(&mut self.live_leaves, segment.leaves().iter().map(child_zero_count));
        live_count + self.live_leaves.len()
    }

    pub fn find_live_slots(&mut self) -> &[u32] {
        select_live_indices(&mut self.live_slots, self.zero_counts.iter().copied());
        &self.live_slots
    }

    /// Adds the nodes and links that [`Self::mark_live`] found to `builder`.
    fn copy_live(&mut self, segment: &CircuitSegment, builder: &mut SegmentBuilder) {
        self.builder_nodes.resize(segment.num_slots(), 0);
        self.find_live_slots();
        for_each_row(segment.rows(), &self.live_slots, |slot, row| {
            self.builder_nodes[slot] = match row {
                Some(Row { infoset, constants }) => builder.add_node(infoset, constants),
                None => builder.add_node_without_constants(),
            };
        });
        for_each_row(segment.leaf_rows(), &self.live_leaves, |leaf, row| {
            let Row { infoset, constants } = row.expect("every leaf has a row of constants");
            let Leaf { parent, action } = segment.leaves()[leaf];
            let child = builder.add_node(infoset, constants);
            builder.add_leaf(Link { parent: self.builder_nodes[parent as usize], child, action });
            // The leaf contributes to the derivative by its parent's action, and sorting the leaves
            // of merged blocks would reorder that sum.
            if self.zero_counts[parent as usize] == 0 {
                builder.pin_leaf(child);
            }
        });
        for &index in self.live_links.iter().rev() {
            let Link { parent, child, action } = segment.links()[index as usize];
            let parent = self.builder_nodes[parent as usize];
            let child = self.builder_nodes[child as usize];
            builder.add_link(
                Link { parent, child, action },
                segment.weights().get(index as usize).copied(),
            );
        }
    }
}

impl Block {
    /// Returns the block's live roots, given the zero count of each slot of the top segment.
    fn live_roots(&self, top_zero_counts: &[u8]) -> impl Iterator<Item = MarkedRoot> {
        self.roots
            .iter()
            .map(|root| MarkedRoot {
                slot: root.slot,
                zero_count: top_zero_counts[root.top_slot as usize],
            })
            .filter(|root| root.zero_count < DEAD_ZERO_COUNT)
    }

    pub(super) fn has_live_root(&self, top_zero_counts: &[u8]) -> bool {
        self.live_roots(top_zero_counts).next().is_some()
    }

    pub(super) fn mark_live(&self, filter: &mut SupportFilter, top_zero_counts: &[u8]) -> usize {
        filter.mark_live(&self.segment, self.live_roots(top_zero_counts))
    }
}

impl Circuit {
    pub(super) fn mark_live_in_top<'a>(&self, zero_mask: &'a [u8]) -> SupportFilter<'a> {
        let mut filter = SupportFilter::new(zero_mask);
        filter.mark_live(
            &self.top,
            self.root_links.iter().map(|link| MarkedRoot { slot: link.slot, zero_count: 0 }),
        );
        filter
    }

    /// Estimates from a sample of blocks the fraction of the circuit that
    /// [`Self::restrict_to_support`] would keep.
    pub(super) fn estimate_live_fraction(&self, zero_mask: &[u8]) -> f64 {
        const SAMPLE_STRIDE: usize = 16;
        let zero_mask = &self.variables.extend_zero_mask(zero_mask);
        let top_filter = self.mark_live_in_top(zero_mask);
        let blocks = || self.parts.iter().flatten();
        let live_blocks: Vec<_> =
            blocks().filter(|block| block.has_live_root(&top_filter.zero_counts)).collect();
        let mut filter = SupportFilter::new(zero_mask);
        let sampled_edge_count: usize = live_blocks
            .iter()
            .step_by(SAMPLE_STRIDE)
            .map(|block| block.mark_live(&mut filter, &top_filter.zero_counts))
            .sum();
        let block_edge_count = sampled_edge_count * live_blocks.len()
            / live_blocks.len().div_ceil(SAMPLE_STRIDE).max(1);
        let edge_count =
            self.top.links().len() + blocks().map(|block| block.segment.num_edges()).sum::<usize>();
        (self.root_links.len() + top_filter.live_links.len() + block_edge_count) as f64
            / (self.root_links.len() + edge_count) as f64
    }

    /// Returns the circuit for the strategies that are 0 wherever `zero_mask` is 1.
    pub fn restrict_to_support(&self, zero_mask: &[u8]) -> Timed<Self> {
        let start = Instant::now();
        assert!(!self.has_cycles(), "a cyclic circuit cannot be pruned");
        let zero_mask = &self.variables.extend_zero_mask(zero_mask);
        let mut filter = self.mark_live_in_top(zero_mask);
        let mut builder = SegmentBuilder::new(&self.variables.layout);
        filter.copy_live(&self.top, &mut builder);
        let BuiltSegment { segment: top, node_slots } = builder.finish();
        let remap_top_slot = |slot: u32| node_slots[filter.builder_nodes[slot as usize] as usize];
        let root_links = self
            .root_links
            .iter()
            .map(|&link| RootLink { slot: remap_top_slot(link.slot), ..link })
            .collect();
        let old_links =
            filter.live_links.iter().rev().map(|&index| self.top.links()[index as usize]);
        let reachable_links = top.weighted_links().zip(old_links).filter_map(|(link, old_link)| {
            (filter.zero_counts[old_link.parent as usize] == 0).then_some(link)
        });
        let reachable_links = Some(reachable_links.collect());
        let mut seconds = start.elapsed().as_secs_f64();

        let prune_chunk = |parts: &[Vec<Block>]| {
            let start = Instant::now();
            let prune_parts = |parts, zero_count| {
                self.prune_parts(parts, zero_mask, &filter.zero_counts, zero_count, remap_top_slot)
            };
            let pruned_parts =
                parts.chunks(1).map(|part| prune_parts(part, 0)).chain([prune_parts(parts, 1)]);
            (pruned_parts.filter(|part| !part.is_empty()).collect(), start.elapsed().as_secs_f64())
        };
        let (parts, chunk_seconds): (Vec<Vec<Vec<Block>>>, Vec<f64>) = match self.is_parallel() {
            true => self
                .parts
                .par_chunks(UNREACHED_PARTS_PER_MERGE)
                .with_max_len(1)
                .map(prune_chunk)
                .unzip(),
            false => self.parts.chunks(UNREACHED_PARTS_PER_MERGE).map(prune_chunk).unzip(),
        };
        seconds += chunk_seconds.iter().sum::<f64>();
        let parts: Vec<_> = parts.into_iter().flatten().collect();
        let size =
            top.size() + parts.iter().flatten().map(|block| block.segment.size()).sum::<usize>();
        let layout = self.layout.clone();
        let variables = self.variables.restrict_to(top.links().iter().map(|link| link.action));
        let result = Self {
            layout,
            variables,
            cyclic_system: None,
            clipped: None,
            tractable_class: None,
            exact_optimum: Default::default(),
            root_links,
            top,
            top_node_table: Default::default(),
            reachable_links,
            parts,
            size,
            ..*self
        };
        Timed { result, seconds }
    }

    /// Returns one part with the live nodes of those subtrees of `parts` whose roots have the given
    /// `zero_count`. `remap_top_slot` maps slots of the old top segment to the new one.
    fn prune_parts(
        &self,
        parts: &[Vec<Block>],
        zero_mask: &[u8],
        top_zero_counts: &[u8],
        zero_count: u8,
        remap_top_slot: impl Fn(u32) -> u32,
    ) -> Vec<Block> {
        let mut filter = SupportFilter::new(zero_mask);
        let mut builder = SegmentBuilder::new(&self.variables.layout);
        let mut blocks = Vec::new();
        let mut roots = Vec::new();
        let is_kept = |root: &&BlockRoot| top_zero_counts[root.top_slot as usize] == zero_count;
        let mut live_blocks = parts
            .iter()
            .flatten()
            .filter(|block| block.roots.iter().any(|root| is_kept(&root)))
            .peekable();
        while let Some(block) = live_blocks.next() {
            let kept_roots = || block.roots.iter().filter(is_kept);
            filter.mark_live(
                &block.segment,
                kept_roots().map(|root| MarkedRoot { slot: root.slot, zero_count }),
            );
            filter.copy_live(&block.segment, &mut builder);
            roots.extend(kept_roots().map(|root| BlockRoot {
                slot: filter.builder_nodes[root.slot as usize],
                top_slot: remap_top_slot(root.top_slot),
            }));
            if builder.num_nodes() >= MIN_MERGED_BLOCK_NODES || live_blocks.peek().is_none() {
                // Until the block is built, the `slot` of a root holds its node index in the builder.
                let BuiltSegment { segment, node_slots } = builder.finish();
                let remap_root =
                    |root: BlockRoot| BlockRoot { slot: node_slots[root.slot as usize], ..root };
                blocks.push(Block::new(segment, roots.drain(..).map(remap_root).collect()));
            }
        }
        blocks
    }
}
