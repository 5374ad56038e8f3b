//! The memory layout of a set of folded nodes, which lets the kernels run without unpredictable
//! branches.
//!
//! Each node has a slot. Slots are sorted by infoset, so the constants of one infoset form a dense
//! matrix with one row per slot. Terms become links between slots, ordered children first.
//!
//! About half the nodes of a folded tree have no children. In blocks, such a leaf is stored as a
//! row that refers directly to its parent, and needs neither a slot nor a link.

use crate::model::infosets::{InfosetId, Layout};

/// An edge between two slots, multiplied by the variable `action`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Link {
    pub parent: u32,
    pub child: u32,
    /// Index into the strategy, extended by the auxiliary variables.
    pub action: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct WeightedLink {
    pub link: Link,
    pub weight: f64,
}

/// The parent slot of a leaf, and the action that leads to the leaf.
#[derive(Clone, Copy, Debug)]
pub struct Leaf {
    pub parent: u32,
    pub action: u32,
}

/// Consecutive slots, or leaves, of one infoset.
#[derive(Clone, Copy, Debug)]
pub struct RowGroup {
    pub infoset: InfosetId,
    pub first_action: u32,
    pub arity: u32,
    pub row_count: u32,
}

/// One dense row-major matrix of constants per group.
#[derive(Debug, Default)]
pub struct ConstantRows {
    pub groups: Vec<RowGroup>,
    pub constants: Vec<f64>,
}

/// Folded nodes in the layout that the kernels evaluate.
///
/// The kernels omit bounds checks and rely on the invariant that [`SegmentBuilder::finish`]
/// asserts: every slot index in a link or a leaf is below `slot_count`, and every action index is
/// below `action_count`.
#[derive(Debug, Default)]
pub struct CircuitSegment {
    slot_count: usize,
    action_count: usize,
    rows: ConstantRows,
    leaf_rows: ConstantRows,
    leaves: Vec<Leaf>,
    links: Vec<Link>,
    weights: Vec<f64>,
}

impl CircuitSegment {
    pub fn num_slots(&self) -> usize {
        self.slot_count
    }

    /// Returns the number of variables that the segment may index.
    pub fn num_actions(&self) -> usize {
        self.action_count
    }

    /// Returns the constants of the leading slots. The remaining slots have no constants.
    pub fn rows(&self) -> &ConstantRows {
        &self.rows
    }

    /// Returns the constants of the leaves, one row per leaf.
    pub fn leaf_rows(&self) -> &ConstantRows {
        &self.leaf_rows
    }

    pub fn leaves(&self) -> &[Leaf] {
        &self.leaves
    }

    pub fn links(&self) -> &[Link] {
        &self.links
    }

    /// Returns one weight per link, or an empty slice if the links are unweighted.
    pub fn weights(&self) -> &[f64] {
        &self.weights
    }

    /// Returns the links with their weights. The iterator is empty if the links are unweighted.
    pub fn weighted_links(&self) -> impl Iterator<Item = WeightedLink> {
        self.links.iter().zip(&self.weights).map(|(&link, &weight)| WeightedLink { link, weight })
    }

    /// Returns the number of links and leaves.
    pub fn num_edges(&self) -> usize {
        self.links.len() + self.leaves.len()
    }

    /// Returns the number of coefficients, which measures the work of one pass.
    pub fn size(&self) -> usize {
        self.rows.constants.len() + self.leaf_rows.constants.len() + self.num_edges()
    }
}

/// The result of [`SegmentBuilder::finish`].
pub struct BuiltSegment {
    pub segment: CircuitSegment,
    /// The slot of each node, by its index in the builder.
    pub node_slots: Vec<u32>,
}

/// Builds a [`CircuitSegment`] from nodes, which are numbered in insertion order, and links.
pub struct SegmentBuilder<'a> {
    layout: &'a Layout,
    /// Each node's sort key: the [`Layout::rank`] of its infoset, or the number of infosets if the
    /// node has no constants. A leaf's key is its rank plus the number of infosets plus 1.
    keys: Vec<u32>,
    /// Each node's offset into `constants`.
    row_offsets: Vec<u32>,
    constants: Vec<f64>,
    leaves: Vec<Link>,
    /// Leaves that are ordered last, in insertion order.
    pinned_leaves: Vec<u32>,
    links: Vec<Link>,
    weights: Vec<f64>,
}

impl<'a> SegmentBuilder<'a> {
    pub fn new(layout: &'a Layout) -> Self {
        Self {
            layout,
            keys: Vec::new(),
            row_offsets: Vec::new(),
            constants: Vec::new(),
            leaves: Vec::new(),
            pinned_leaves: Vec::new(),
            links: Vec::new(),
            weights: Vec::new(),
        }
    }

    /// Returns the contents, and replaces them with an empty builder of similar capacity.
    pub fn take(&mut self) -> Self {
        let mut empty = Self::new(self.layout);
        empty.keys.reserve(self.keys.len());
        empty.row_offsets.reserve(self.row_offsets.len());
        empty.constants.reserve(self.constants.capacity());
        empty.links.reserve(self.keys.len());
        std::mem::replace(self, empty)
    }

    pub fn num_nodes(&self) -> usize {
        self.keys.len()
    }

    /// Adds a node and returns its index.
    #[inline]
    pub fn add_node(&mut self, infoset: InfosetId, constants: &[f64]) -> u32 {
        if constants.iter().all(|&constant| constant == 0.0) {
            return self.add_node_without_constants();
        }
        self.keys.push(self.layout.rank(infoset));
        self.row_offsets.push(self.constants.len() as u32);
        append_row(&mut self.constants, constants);
        self.keys.len() as u32 - 1
    }

    #[inline]
    pub fn add_node_without_constants(&mut self) -> u32 {
        self.keys.push(self.layout.num_infosets() as u32);
        self.row_offsets.push(0);
        self.keys.len() as u32 - 1
    }

    #[inline]
    pub fn add_link(&mut self, link: Link, weight: Option<f64>) {
        self.links.push(link);
        self.weights.extend(weight);
    }

    /// Converts the child of `link`, which must have constants and no children, to a leaf.
    #[inline]
    pub fn add_leaf(&mut self, link: Link) {
        self.keys[link.child as usize] += self.layout.num_infosets() as u32 + 1;
        self.leaves.push(link);
    }

    /// Keeps `leaf` in insertion order among the pinned leaves, instead of sorting it by infoset.
    #[inline]
    pub fn pin_leaf(&mut self, leaf: u32) {
        self.pinned_leaves.push(leaf);
    }

    /// Returns the node indices in slot order, followed by the leaves.
    fn sort_nodes(&self, key_count: usize) -> Vec<u32> {
        let mut order = argsort_stable(&self.keys, key_count);
        if !self.pinned_leaves.is_empty() {
            let mut is_pinned = vec![false; order.len()];
            self.pinned_leaves.iter().for_each(|&leaf| is_pinned[leaf as usize] = true);
            order.retain(|&node| !is_pinned[node as usize]);
            order.extend(&self.pinned_leaves);
        }
        order
    }

    /// Converts every child that has constants and no children to a leaf. Links must be unweighted.
    pub fn extract_leaves(&mut self) {
        let no_constants_key = self.layout.num_infosets() as u32;
        let mut is_leaf: Vec<bool> = self.keys.iter().map(|&key| key != no_constants_key).collect();
        self.links.iter().for_each(|link| is_leaf[link.parent as usize] = false);
        let mut links = std::mem::take(&mut self.links);
        links
            .extract_if(.., |link| is_leaf[link.child as usize])
            .for_each(|link| self.add_leaf(link));
        self.links = links;
    }

    /// Reorders the links for locality and instruction-level parallelism. The links must have been
    /// added children first, grouped by parent.
    ///
    /// Adjacent links get nearby actions, which stay in the cache, and different parents, so that
    /// the processor can overlap them. A link stays within its window of parents, so that the slots
    /// of a large segment also stay in the cache.
    pub fn schedule_links(&mut self) {
        const PARENTS_PER_WINDOW: u32 = 4096;
        const MAX_SIBLING_RANKS: u32 = 8;
        const ACTIONS_PER_BUCKET: u32 = 128;
        let bucket_count = self.layout.num_actions() as u32 / ACTIONS_PER_BUCKET + 1;
        let mut heights = vec![0u32; self.keys.len()];
        let mut order = Vec::with_capacity(self.links.len());
        for links in self
            .links
            .chunk_by(|a, b| a.parent / PARENTS_PER_WINDOW == b.parent / PARENTS_PER_WINDOW)
        {
            let window_start = order.len() as u32;
            let mut max_height = 0;
            for link in links {
                let is_same_window =
                    link.child / PARENTS_PER_WINDOW == link.parent / PARENTS_PER_WINDOW;
                let height = if is_same_window { heights[link.child as usize] + 1 } else { 1 };
                heights[link.parent as usize] = heights[link.parent as usize].max(height);
                max_height = max_height.max(height);
            }
            // If the sort keys would overflow, keep the insertion order, which is also topological.
            let Some(key_count) = max_height.checked_mul(bucket_count * MAX_SIBLING_RANKS) else {
                return;
            };
            let mut parent = u32::MAX;
            let mut sibling_rank = 0;
            let keys = links.iter().map(|link| {
                sibling_rank = if link.parent == parent {
                    (sibling_rank + 1).min(MAX_SIBLING_RANKS - 1)
                } else {
                    0
                };
                parent = link.parent;
                ((heights[parent as usize] - 1) * bucket_count + link.action / ACTIONS_PER_BUCKET)
                    * MAX_SIBLING_RANKS
                    + sibling_rank
            });
            order.extend(
                argsort_stable(&keys.collect::<Vec<_>>(), key_count as usize)
                    .iter()
                    .map(|index| window_start + index),
            );
        }
        self.links = order.iter().map(|&index| self.links[index as usize]).collect();
        self.weights =
            order.iter().filter_map(|&index| self.weights.get(index as usize).copied()).collect();
    }

    /// Returns the rows of `nodes`, which are sorted by key. A key minus `first_key` is an infoset
    /// rank.
    fn build_rows(&self, nodes: &[u32], first_key: u32) -> ConstantRows {
        let get_infoset =
            |node: u32| self.layout.infoset_at_rank(self.keys[node as usize] - first_key);
        let row_lengths =
            nodes.iter().map_while(|&node| Some(self.layout.range(get_infoset(node)?).len()));
        let mut rows =
            ConstantRows { groups: Vec::new(), constants: Vec::with_capacity(row_lengths.sum()) };
        for nodes in nodes.chunk_by(|&a, &b| self.keys[a as usize] == self.keys[b as usize]) {
            let Some(infoset) = get_infoset(nodes[0]) else { break };
            let actions = self.layout.range(infoset);
            for &node in nodes {
                let row =
                    &self.constants[self.row_offsets[node as usize] as usize..][..actions.len()];
                append_row(&mut rows.constants, row);
            }
            let first_action = actions.start as u32;
            let arity = actions.len() as u32;
            rows.groups.push(RowGroup {
                infoset,
                first_action,
                arity,
                row_count: nodes.len() as u32,
            });
        }
        // Copy the groups to release unused capacity.
        ConstantRows { groups: rows.groups.to_vec(), ..rows }
    }

    /// Builds the segment and clears the builder. The order of the links, and of the nodes within
    /// an infoset, is preserved.
    pub fn finish(&mut self) -> BuiltSegment {
        let first_leaf_key = self.layout.num_infosets() + 1;
        let action_count = self.layout.num_actions();
        let order = self.sort_nodes(2 * first_leaf_key);
        let mut node_slots = vec![0; order.len()];
        (0..).zip(&order).for_each(|(slot, &node)| node_slots[node as usize] = slot);
        let slot_count = order.len() - self.leaves.len();
        let remap_link = |&Link { parent, child, action }: &Link| {
            assert!(
                (action as usize) < action_count
                    && (node_slots[parent as usize] as usize) < slot_count
            );
            Link { parent: node_slots[parent as usize], child: node_slots[child as usize], action }
        };
        let links: Vec<Link> = self.links.iter().map(remap_link).collect();
        assert!(links.iter().all(|link| (link.child as usize) < slot_count));
        let mut leaves = vec![None; self.leaves.len()];
        for Link { parent, child, action } in self.leaves.iter().map(remap_link) {
            leaves[child as usize - slot_count] = Some(Leaf { parent, action });
        }
        let segment = CircuitSegment {
            slot_count,
            action_count,
            rows: self.build_rows(&order[..slot_count], 0),
            leaf_rows: self.build_rows(&order[slot_count..], first_leaf_key as u32),
            leaves: leaves
                .iter()
                .map(|leaf| leaf.expect("add_leaf is called at most once per node"))
                .collect(),
            links,
            weights: self.weights.clone(),
        };
        self.leaves.clear();
        self.pinned_leaves.clear();
        self.keys.clear();
        self.row_offsets.clear();
        self.constants.clear();
        self.links.clear();
        self.weights.clear();
        BuiltSegment { segment, node_slots }
    }
}

/// Appends `row` to `constants`. Copying short rows at a constant length avoids a `memcpy` call.
#[inline(always)]
fn append_row(constants: &mut Vec<f64>, row: &[f64]) {
    match *row {
        [a, b] => constants.extend([a, b]),
        [a, b, c] => constants.extend([a, b, c]),
        [a, b, c, d] => constants.extend([a, b, c, d]),
        [a, b, c, d, e] => constants.extend([a, b, c, d, e]),
        _ => constants.extend_from_slice(row),
    }
}

/// Returns the indices of `keys` in stable sorted order. All keys must be below `key_count`. Uses
/// counting sort unless the keys are sparse.
fn argsort_stable(keys: &[u32], key_count: usize) -> Vec<u32> {
    let mut order: Vec<u32> = (0..keys.len() as u32).collect();
    if key_count > 16 * keys.len() {
        order.sort_by_key(|&index| keys[index as usize]);
        return order;
    }
    let mut offsets = vec![0u32; key_count];
    keys.iter().for_each(|&key| offsets[key as usize] += 1);
    offsets.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
    for (index, &key) in keys.iter().enumerate() {
        order[offsets[key as usize] as usize] = index as u32;
        offsets[key as usize] += 1;
    }
    order
}
