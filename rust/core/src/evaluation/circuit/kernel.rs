//! The inner loops that compute a value and a gradient, for one strategy or a SIMD pack of them.
//!
//! A node's value is linear in its children's values, so its reach probability does not depend on
//! any value. A top-down pass computes the reaches, and a bottom-up pass computes the values and
//! the gradient. If `REACHED` is false, every reach is 0 and the kernels compute only values.

use super::segment::{CircuitSegment, Leaf, Link, WeightedLink};
use crate::numerics::simd::Number;

/// A node's reach and value, indexed by [`REACH`] and [`VALUE`]. A slot of packs fills one cache
/// line.
pub type Slot<N> = [N; 2];
pub const REACH: usize = 0;
pub const VALUE: usize = 1;

/// The prefetch distance in the array of constants.
const CONSTANT_PREFETCH_DISTANCE: usize = 256;
/// The prefetch distance for parent slots, in leaves. With packs, a block's slots far exceed the L1
/// cache.
const LEAF_PREFETCH_DISTANCE: usize = 8;

impl CircuitSegment {
    /// Propagates reach from parents to children. If `WEIGHTED`, links have weights and a slot may
    /// have several parents, so reaches accumulate and must start at 0.
    #[inline(always)]
    pub fn propagate_reach<N: Number, const WEIGHTED: bool>(&self, x: &[N], slots: &mut [Slot<N>]) {
        assert!(x.len() >= self.num_actions() && slots.len() >= self.num_slots());
        let (links, weights) = (self.links(), self.link_weights::<WEIGHTED>());
        for index in (0..links.len()).rev() {
            let Link { parent, child, action } = links[index];
            // SAFETY: a segment's links index only its slots and actions, and the assertion above
            // checks that the slices cover those.
            unsafe {
                let probability = *x.get_unchecked(action as usize);
                let reach = slots.get_unchecked(parent as usize)[REACH] * probability;
                let child = &mut slots.get_unchecked_mut(child as usize)[REACH];
                *child = if WEIGHTED { *child + reach * N::splat(weights[index]) } else { reach };
            }
        }
    }

    /// Sets each slot's value to the dot product of its constants with `x`, and adds the constants'
    /// contribution to `gradient`.
    #[inline(always)]
    pub fn apply_constants<N: Number, const REACHED: bool>(
        &self,
        x: &[N],
        slots: &mut [Slot<N>],
        gradient: &mut [N],
    ) {
        let mut remaining_slots = &mut slots[..self.num_slots()];
        let mut remaining_rows = &self.rows().constants[..];
        for group in &self.rows().groups {
            let first_action = group.first_action as usize;
            let arity = group.arity as usize;
            let (slots, rows);
            (slots, remaining_slots) = remaining_slots.split_at_mut(group.row_count as usize);
            (rows, remaining_rows) = remaining_rows.split_at(slots.len() * arity);
            let x = &x[first_action..first_action + arity];
            let gradient = &mut gradient[first_action..first_action + arity];
            match arity {
                2 => apply_fixed_width_rows::<N, REACHED, 2>(rows, x, slots, gradient),
                3 => apply_fixed_width_rows::<N, REACHED, 3>(rows, x, slots, gradient),
                4 => apply_fixed_width_rows::<N, REACHED, 4>(rows, x, slots, gradient),
                5 => apply_fixed_width_rows::<N, REACHED, 5>(rows, x, slots, gradient),
                _ => {
                    for (index, slot) in slots.iter_mut().enumerate() {
                        let row = &rows[index * arity..][..arity];
                        match REACHED && slot[REACH].nonzero_mask() != 0 {
                            true => apply_row::<N, true>(row, x, slot, gradient),
                            false => apply_row::<N, false>(row, x, slot, gradient),
                        }
                    }
                }
            }
        }
        for slot in remaining_slots {
            slot[VALUE] = N::default();
        }
    }

    /// Adds the leaves' values to their parents' values. Derivatives by the leaves' actions are
    /// added to `leaf_gradient`, and derivatives by the actions that lead to them to
    /// `parent_gradient`.
    #[inline(always)]
    pub fn apply_leaves<N: Number, const REACHED: bool>(
        &self,
        x: &[N],
        slots: &mut [Slot<N>],
        leaf_gradient: &mut [N],
        parent_gradient: &mut [N],
    ) {
        assert!(
            x.len().min(parent_gradient.len()) >= self.num_actions()
                && slots.len() >= self.num_slots()
        );
        let mut remaining_leaves = self.leaves();
        let mut remaining_rows = &self.leaf_rows().constants[..];
        let mut parents = LeafParents { x, slots, gradient: parent_gradient };
        for group in &self.leaf_rows().groups {
            let first_action = group.first_action as usize;
            let arity = group.arity as usize;
            let leaf_count = group.row_count as usize;
            let prefetch_offset = LEAF_PREFETCH_DISTANCE.min(remaining_leaves.len() - leaf_count);
            let leaf_group = LeafGroup {
                leaves: &remaining_leaves[..leaf_count],
                upcoming_leaves: &remaining_leaves[prefetch_offset..][..leaf_count],
                rows: remaining_rows,
            };
            remaining_leaves = &remaining_leaves[leaf_count..];
            remaining_rows = &remaining_rows[leaf_count * arity..];
            let x = &x[first_action..first_action + arity];
            let leaf_gradient = &mut leaf_gradient[first_action..first_action + arity];
            // SAFETY: a segment's leaves index only its slots and actions, and the assertion above
            // checks that the slices cover those.
            unsafe {
                match arity {
                    2 => parents.apply_fixed_width::<REACHED, 2>(leaf_group, x, leaf_gradient),
                    3 => parents.apply_fixed_width::<REACHED, 3>(leaf_group, x, leaf_gradient),
                    4 => parents.apply_fixed_width::<REACHED, 4>(leaf_group, x, leaf_gradient),
                    5 => parents.apply_fixed_width::<REACHED, 5>(leaf_group, x, leaf_gradient),
                    _ => parents.apply_any_width::<REACHED>(leaf_group, x, leaf_gradient),
                }
            }
        }
    }

    /// Propagates values from children to parents, and adds the links' contribution to `gradient`.
    /// Also prefetches the links and leaves of `next_segment`.
    #[inline(always)]
    pub fn propagate_values<N: Number, const WEIGHTED: bool, const REACHED: bool>(
        &self,
        x: &[N],
        slots: &mut [Slot<N>],
        gradient: &mut [N],
        next_segment: &Self,
    ) {
        assert!(
            x.len().min(gradient.len()) >= self.num_actions() && slots.len() >= self.num_slots()
        );
        let (links, weights) = (self.links(), self.link_weights::<WEIGHTED>());
        let next_links = next_segment.links().as_ptr();
        let next_leaves = next_segment.leaves().as_ptr();
        for (index, &Link { parent, child, action }) in links.iter().enumerate() {
            // SAFETY: a segment's links index only its slots and actions, and the assertion above
            // checks that the slices cover those.
            unsafe {
                let mut child_value = slots.get_unchecked(child as usize)[VALUE];
                match WEIGHTED {
                    true => child_value = child_value * N::splat(weights[index]),
                    false => {
                        prefetch(next_links.wrapping_add(index));
                        prefetch(next_leaves.wrapping_add(index));
                    }
                }
                let parent = slots.get_unchecked_mut(parent as usize);
                parent[VALUE] += *x.get_unchecked(action as usize) * child_value;
                if REACHED {
                    *gradient.get_unchecked_mut(action as usize) += parent[REACH] * child_value;
                }
            }
        }
    }

    /// Returns the weights, or an empty slice unless `WEIGHTED`. Slicing to the number of links
    /// lets the compiler eliminate the bounds checks.
    #[inline(always)]
    fn link_weights<const WEIGHTED: bool>(&self) -> &[f64] {
        if WEIGHTED { &self.weights()[..self.links().len()] } else { &[] }
    }
}

/// Propagates reach along `links` only, like [`CircuitSegment::propagate_reach`].
#[inline(always)]
pub fn propagate_reach<N: Number>(links: &[WeightedLink], x: &[N], slots: &mut [Slot<N>]) {
    for &WeightedLink { link: Link { parent, child, action }, weight } in links.iter().rev() {
        let reach = slots[parent as usize][REACH] * x[action as usize];
        slots[child as usize][REACH] += reach * N::splat(weight);
    }
}

/// Adds the contribution of `links` to `gradient`. Reaches and values must be final.
#[inline(always)]
pub fn add_link_gradients<N: Number>(
    links: impl Iterator<Item = WeightedLink>,
    slots: &[Slot<N>],
    gradient: &mut [N],
) {
    for WeightedLink { link: Link { parent, child, action }, weight } in links {
        let child_value = slots[child as usize][VALUE] * N::splat(weight);
        gradient[action as usize] += slots[parent as usize][REACH] * child_value;
    }
}

/// The leaves of one infoset.
struct LeafGroup<'a> {
    leaves: &'a [Leaf],
    /// For each leaf, a later leaf whose parent slot is prefetched.
    upcoming_leaves: &'a [Leaf],
    /// The constants of the segment's leaves, starting at the first of `leaves`.
    rows: &'a [f64],
}

/// The parent data that the leaf kernels access without bounds checks. The safety condition of both
/// methods is that each leaf's `parent` indexes `slots`, and that its `action` indexes `x` and
/// `gradient`.
struct LeafParents<'a, N> {
    x: &'a [N],
    slots: &'a mut [Slot<N>],
    gradient: &'a mut [N],
}

impl<N: Number> LeafParents<'_, N> {
    /// Evaluates a group of leaves. `x` and `leaf_gradient` cover only the group's infoset.
    #[inline(always)]
    unsafe fn apply_any_width<const REACHED: bool>(
        &mut self,
        LeafGroup { leaves, upcoming_leaves, mut rows }: LeafGroup,
        x: &[N],
        leaf_gradient: &mut [N],
    ) {
        for (leaf, upcoming_leaf) in leaves.iter().zip(upcoming_leaves) {
            if N::LANES > 1 {
                prefetch(self.slots.as_ptr().wrapping_add(upcoming_leaf.parent as usize));
            }
            let row;
            (row, rows) = rows.split_at(x.len());
            prefetch(row.as_ptr().wrapping_add(CONSTANT_PREFETCH_DISTANCE));
            // SAFETY: the caller guarantees the condition documented on `LeafParents`.
            unsafe {
                let parent = self.slots.get_unchecked_mut(leaf.parent as usize);
                let probability = *self.x.get_unchecked(leaf.action as usize);
                let mut slot = [parent[REACH] * probability, N::default()];
                apply_row::<N, REACHED>(row, x, &mut slot, leaf_gradient);
                if REACHED {
                    *self.gradient.get_unchecked_mut(leaf.action as usize) +=
                        parent[REACH] * slot[VALUE];
                }
                parent[VALUE] += probability * slot[VALUE];
            }
        }
    }

    /// Specialises [`Self::apply_any_width`] to a constant row length, like
    /// [`apply_fixed_width_rows`].
    #[inline(always)]
    unsafe fn apply_fixed_width<const REACHED: bool, const WIDTH: usize>(
        &mut self,
        leaf_group: LeafGroup,
        x: &[N],
        leaf_gradient: &mut [N],
    ) {
        let x: [N; WIDTH] = x.try_into().expect("the slice length equals WIDTH");
        let mut accumulators: [N; WIDTH] =
            (&*leaf_gradient).try_into().expect("the slice length equals WIDTH");
        // SAFETY: the caller guarantees the condition documented on `LeafParents`.
        unsafe { self.apply_any_width::<REACHED>(leaf_group, &x, &mut accumulators) };
        if REACHED {
            leaf_gradient.copy_from_slice(&accumulators);
        }
    }
}

#[inline(always)]
fn prefetch<T>(_address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch has no observable effect and never faults, for any address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast());
    }
}

/// Computes `value = <row, x>` and `gradient += reach * row`.
#[inline(always)]
fn apply_row<N: Number, const REACHED: bool>(
    row: &[f64],
    x: &[N],
    slot: &mut Slot<N>,
    gradient: &mut [N],
) {
    let x = &x[..row.len()];
    let gradient = &mut gradient[..row.len()];
    let reach = slot[REACH];
    let mut value = N::default();
    for action in 0..row.len() {
        let constant = N::splat(row[action]);
        value = if action == 0 { x[action] * constant } else { value + x[action] * constant };
        if REACHED {
            gradient[action] += reach * constant;
        }
    }
    slot[VALUE] = value;
}

/// Calls [`apply_row`] for each slot. The constant `WIDTH` lets the compiler keep `x` and
/// `gradient` in registers.
#[inline(always)]
fn apply_fixed_width_rows<N: Number, const REACHED: bool, const WIDTH: usize>(
    rows: &[f64],
    x: &[N],
    slots: &mut [Slot<N>],
    gradient: &mut [N],
) {
    let x: [N; WIDTH] = x.try_into().expect("the slice length equals WIDTH");
    let mut accumulators: [N; WIDTH] =
        (&*gradient).try_into().expect("the slice length equals WIDTH");
    let mut remaining_rows = rows;
    for slot in slots {
        let Some((row, tail)) = remaining_rows.split_first_chunk::<WIDTH>() else { break };
        remaining_rows = tail;
        prefetch(row.as_ptr().wrapping_add(CONSTANT_PREFETCH_DISTANCE));
        apply_row::<N, REACHED>(row, &x, slot, &mut accumulators);
    }
    if REACHED {
        gradient.copy_from_slice(&accumulators);
    }
}
