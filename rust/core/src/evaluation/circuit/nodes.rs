//! A node-by-node index of a segment, for passes that need all action values of a node at once.

use super::segment::CircuitSegment;
use super::variables::Variables;
use crate::numerics::simd::{Number, Pack};

const NO_ROW: u32 = u32::MAX;

/// A slot that has constants or children.
#[derive(Clone, Copy, Debug)]
pub struct NodeEntry {
    pub slot: u32,
    pub first_action: u32,
    pub arity: u32,
    /// The offset of the node's constants, or [`NO_ROW`].
    row_offset: u32,
    /// The `[start, end]` offsets of the node's children.
    children: [u32; 2],
}

#[derive(Clone, Copy, Debug, Default)]
struct Child {
    /// The child's slot, or the number of slots plus its leaf index.
    value_index: u32,
    variable: u32,
}

#[derive(Debug)]
pub struct NodeTable {
    /// The nodes, children first if the segment is acyclic.
    pub entries: Vec<NodeEntry>,
    children: Vec<Child>,
    /// One weight per child, or empty if the links are unweighted.
    weights: Vec<f64>,
}

impl NodeTable {
    pub fn new(segment: &CircuitSegment, variables: &Variables) -> Self {
        let make_empty_entry = |slot| NodeEntry {
            slot,
            first_action: 0,
            arity: 0,
            row_offset: NO_ROW,
            children: [0; 2],
        };
        let mut entries: Vec<NodeEntry> =
            (0..segment.num_slots() as u32).map(make_empty_entry).collect();
        let mut entries_with_rows = entries.iter_mut();
        let mut row_offset = 0;
        for group in &segment.rows().groups {
            for entry in entries_with_rows.by_ref().take(group.row_count as usize) {
                *entry = NodeEntry {
                    first_action: group.first_action,
                    arity: group.arity,
                    row_offset,
                    ..*entry
                };
                row_offset += group.arity;
            }
        }
        let leaves = (segment.num_slots() as u32..)
            .zip(segment.leaves())
            .map(|(value_index, leaf)| (leaf.parent, Child { value_index, variable: leaf.action }));
        let links = segment
            .links()
            .iter()
            .map(|link| (link.parent, Child { value_index: link.child, variable: link.action }));
        let edges = leaves.chain(links);
        // A node's value is final after its last link, which follows the links of its children.
        let mut last_link_numbers = vec![0; entries.len()];
        (1u32..)
            .zip(segment.links())
            .for_each(|(link_number, link)| last_link_numbers[link.parent as usize] = link_number);
        for (parent, child) in edges.clone() {
            let entry = &mut entries[parent as usize];
            entry.children[1] += 1;
            if entry.arity == 0 {
                let actions = variables.find_infoset_range(child.variable);
                entry.first_action = actions.start as u32;
                entry.arity = actions.len() as u32;
            }
        }
        let final_links = (1..)
            .zip(segment.links())
            .filter(|(link_number, link)| last_link_numbers[link.parent as usize] == *link_number);
        let slots_without_links = (0..entries.len())
            .filter(|&slot| last_link_numbers[slot] == 0 && entries[slot].arity > 0);
        let order: Vec<usize> =
            slots_without_links.chain(final_links.map(|(_, link)| link.parent as usize)).collect();
        let mut child_count = 0;
        for &slot in &order {
            child_count += std::mem::replace(&mut entries[slot].children, [child_count; 2])[1];
        }
        let mut children = vec![Child::default(); child_count as usize];
        let mut weights = segment.weights().to_vec();
        for (index, (parent, child)) in edges.enumerate() {
            let end = &mut entries[parent as usize].children[1];
            children[*end as usize] = child;
            // A weighted segment has no leaves, so `index` is also the link index.
            if let Some(&weight) = segment.weights().get(index) {
                weights[*end as usize] = weight;
            }
            *end += 1;
        }
        Self { entries: order.into_iter().map(|slot| entries[slot]).collect(), children, weights }
    }

    /// Overwrites `action_values` with the constants of the node `entry`.
    #[inline(always)]
    pub fn load_constants(
        &self,
        segment: &CircuitSegment,
        entry: &NodeEntry,
        action_values: &mut Vec<Pack>,
    ) {
        action_values.clear();
        for action in 0..entry.arity {
            let constant = if entry.row_offset == NO_ROW {
                0.0
            } else {
                segment.rows().constants[(entry.row_offset + action) as usize]
            };
            action_values.push(Pack::splat(constant));
        }
    }

    /// Adds to `child_visits` the visits that flow from the node `entry` to each of its children.
    /// The links must be weighted.
    #[inline(always)]
    pub fn propagate_visits(
        &self,
        entry: &NodeEntry,
        x: &[Pack],
        visits: Pack,
        child_visits: &mut [Pack],
    ) {
        let child_range = entry.children[0] as usize..entry.children[1] as usize;
        for (child, &weight) in
            self.children[child_range.clone()].iter().zip(&self.weights[child_range])
        {
            child_visits[child.value_index as usize] +=
                visits * (x[child.variable as usize] * Pack::splat(weight));
        }
    }

    /// Adds the children's weighted values to `action_values`. `values` holds the values of the
    /// slots, followed by those of the leaves.
    #[inline(always)]
    pub fn add_child_values(
        &self,
        entry: &NodeEntry,
        variables: &Variables,
        values: &[Pack],
        action_values: &mut [Pack],
    ) {
        for index in entry.children[0] as usize..entry.children[1] as usize {
            let Child { value_index, variable } = self.children[index];
            let value = values[value_index as usize]
                * Pack::splat(self.weights.get(index).copied().unwrap_or(1.0));
            match variables.get_sum_members(variable) {
                None => action_values[(variable - entry.first_action) as usize] += value,
                Some(members) => {
                    for member in members {
                        action_values[(member - entry.first_action) as usize] += value;
                    }
                }
            }
        }
    }
}
