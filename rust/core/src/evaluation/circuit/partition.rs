//! Partitions a tree's stream of folded nodes into blocks and a top segment.
//!
//! A node joins the current block if all its children are in that block, and the top segment
//! otherwise. No factors are extracted, so all terms have weight 1. Full blocks are laid out on
//! another thread if one is available.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::segment::{BuiltSegment, CircuitSegment, Link, SegmentBuilder};
use super::{Block, BlockRoot, RootLink};
use crate::evaluation::fold::{NodeSink, ScaledNode, Term, fold_tree};
use crate::model::infosets::{InfosetId, Layout};
use crate::model::tree::Tree;
use crate::runtime::context::lock;
use crate::{Result, SolveContext};

/// The flag bit of node ids in the top segment. Ids without it number the nodes of all blocks
/// consecutively.
const TOP_FLAG: u32 = 1 << 31;
/// If this many blocks are queued for other threads, the folding thread lays out the next one.
const MAX_PENDING_BLOCKS: usize = 8;

/// A partitioned tree. The fields are as in [`Circuit`](super::Circuit).
pub struct Partition {
    pub constant: f64,
    pub root_links: Vec<RootLink>,
    pub top: CircuitSegment,
    pub blocks: Vec<Block>,
}

struct FinishedBlock {
    block_index: usize,
    built: BuiltSegment,
}

/// A node of the top segment that represents the root of a block.
struct Placeholder {
    block_node_id: u32,
    top_node: u32,
}

/// The state shared with the threads that lay out blocks.
#[derive(Default)]
struct BlockCollector {
    pending_count: AtomicUsize,
    finished_blocks: Mutex<Vec<FinishedBlock>>,
}

impl BlockCollector {
    fn build_block(&self, block_index: usize, builder: &mut SegmentBuilder) {
        builder.extract_leaves();
        builder.schedule_links();
        let built = builder.finish();
        lock(&self.finished_blocks).push(FinishedBlock { block_index, built });
    }
}

struct Partitioner<'a, 'scope> {
    layout: &'a Layout,
    block_nodes: usize,
    top: SegmentBuilder<'a>,
    current_block: SegmentBuilder<'a>,
    block_count: usize,
    placeholders: Vec<Placeholder>,
    collector: &'a BlockCollector,
    scope: &'scope rayon::Scope<'a>,
}

pub fn partition_tree(
    tree: &Tree,
    block_nodes: usize,
    context: &SolveContext,
) -> Result<Partition> {
    let (layout, collector) = (tree.layout(), BlockCollector::default());
    let (root, mut top, placeholders) = rayon::in_place_scope(|scope| {
        let (top, current_block) = (SegmentBuilder::new(layout), SegmentBuilder::new(layout));
        let (collector, placeholders) = (&collector, Vec::new());
        let mut partitioner = Partitioner {
            layout,
            block_nodes,
            top,
            current_block,
            block_count: 0,
            placeholders,
            collector,
            scope,
        };
        let mut root =
            fold_tree(tree, &mut partitioner, context)?.expect("Partitioner accepts every node");
        if partitioner.current_block.num_nodes() > 0 {
            partitioner.finish_block();
        }
        root.terms.iter_mut().for_each(|term| term.child = partitioner.import_into_top(term.child));
        Result::Ok((root, partitioner.top, partitioner.placeholders))
    })?;
    top.schedule_links();
    let BuiltSegment { segment: top, node_slots: top_slots } = top.finish();
    let mut finished_blocks =
        collector.finished_blocks.into_inner().expect("the mutex is not poisoned");
    finished_blocks.sort_by_key(|block| block.block_index);
    let (mut blocks, slots): (Vec<_>, Vec<_>) = finished_blocks
        .into_iter()
        .map(|FinishedBlock { built, .. }| {
            (Block::new(built.segment, Vec::new()), built.node_slots)
        })
        .unzip();
    for Placeholder { block_node_id: id, top_node } in placeholders {
        let (block, node) = (id as usize / block_nodes, id as usize % block_nodes);
        blocks[block]
            .roots
            .push(BlockRoot { slot: slots[block][node], top_slot: top_slots[top_node as usize] });
    }
    let root_links = root
        .terms
        .iter()
        .map(|term| RootLink { slot: top_slots[term.child as usize], weight: term.weight });
    Ok(Partition { constant: root.constant, root_links: root_links.collect(), top, blocks })
}

impl Partitioner<'_, '_> {
    /// Returns the index of node `id` in the top segment. Adds a placeholder if the node is in a
    /// block.
    fn import_into_top(&mut self, id: u32) -> u32 {
        if id & TOP_FLAG != 0 {
            return id & !TOP_FLAG;
        }
        let top_node = self.top.add_node_without_constants();
        self.placeholders.push(Placeholder { block_node_id: id, top_node });
        top_node
    }

    /// Starts a new block, and lays out the current one on this or another thread.
    fn finish_block(&mut self) {
        let (collector, block_index) = (self.collector, self.block_count);
        self.block_count += 1;
        if collector.pending_count.load(Ordering::Relaxed) >= MAX_PENDING_BLOCKS {
            return collector.build_block(block_index, &mut self.current_block);
        }
        collector.pending_count.fetch_add(1, Ordering::Relaxed);
        let mut full_block = self.current_block.take();
        self.scope.spawn(move |_| {
            collector.build_block(block_index, &mut full_block);
            collector.pending_count.fetch_sub(1, Ordering::Relaxed);
        });
    }
}

impl NodeSink for Partitioner<'_, '_> {
    #[inline]
    fn add_node(
        &mut self,
        infoset: InfosetId,
        constants: &[f64],
        terms: &[Term],
    ) -> Option<ScaledNode> {
        let first_action = self.layout.range(infoset).start as u32;
        let first_node_id = (self.block_count * self.block_nodes) as u32;
        if terms.iter().all(|term| (first_node_id..TOP_FLAG).contains(&term.child)) {
            let parent = self.current_block.add_node(infoset, constants);
            for &Term { action, child, .. } in terms {
                self.current_block.add_link(
                    Link { parent, child: child - first_node_id, action: first_action + action },
                    None,
                );
            }
            if self.current_block.num_nodes() == self.block_nodes {
                self.finish_block();
            }
            return Some(ScaledNode::unscaled(first_node_id + parent));
        }
        let parent = self.top.add_node(infoset, constants);
        for &Term { action, child, weight } in terms {
            let child = self.import_into_top(child);
            self.top.add_link(Link { parent, child, action: first_action + action }, Some(weight));
        }
        Some(ScaledNode::unscaled(TOP_FLAG | parent))
    }
}
