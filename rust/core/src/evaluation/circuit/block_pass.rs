//! Evaluates the blocks of a tree, skipping those that no lane needs.

use std::time::Instant;

use rayon::prelude::*;

use super::kernel::{REACH, Slot, VALUE};
use super::{Block, BufferPool, Circuit, RootLink, get_aligned_slots};
use crate::numerics::simd::Number;
use crate::runtime::context::lock;

/// Bit masks of the lanes that reach a slot of a tree, and of the lanes that need its value. A
/// value is needed if the path to the slot has at most one action of probability 0.
#[derive(Clone, Copy, Default)]
struct LaneMasks {
    reach: u8,
    value: u8,
}

/// The value of a block's root, for its placeholder slot in the top segment.
pub(super) struct RootValue<N> {
    pub top_slot: u32,
    pub value: N,
}

/// The result of evaluating one part.
struct PartResult<N> {
    gradient: Vec<N>,
    root_values: Vec<RootValue<N>>,
    seconds: f64,
}

impl Block {
    /// Returns whether `select_mask` is nonzero for any root of the block.
    #[inline(always)]
    fn has_active_lane(
        &self,
        lane_masks: &[LaneMasks],
        select_mask: impl Fn(LaneMasks) -> u8,
    ) -> bool {
        self.roots.iter().any(|root| select_mask(lane_masks[root.top_slot as usize]) != 0)
    }
}

impl Circuit {
    /// Evaluates the blocks. Reads the reaches of their roots from the top segment's `slots`,
    /// writes the roots' values there, and adds to `gradient`. Returns the seconds spent by other
    /// threads.
    pub(super) fn evaluate_parts<N: Number>(
        &self,
        x: &[N],
        slots: &mut [Slot<N>],
        gradient: &mut [N],
        buffer_pool: &BufferPool<N>,
    ) -> f64 {
        let lane_masks = self.compute_lane_masks(x);
        let start = Instant::now();
        let evaluate_with_buffer = |part: &&Vec<Block>| {
            let mut buffer = lock(buffer_pool).pop().unwrap_or_default();
            let result = self.evaluate_part(part, x, slots, &lane_masks, &mut buffer);
            lock(buffer_pool).push(buffer);
            result
        };
        let is_needed = |block: &Block| block.has_active_lane(&lane_masks, |masks| masks.value);
        let parts: Vec<_> = self.parts.iter().filter(|part| part.iter().any(is_needed)).collect();
        let results: Vec<_> = match self.is_parallel() {
            true => parts.par_iter().with_max_len(1).map(evaluate_with_buffer).collect(),
            false => parts.iter().map(evaluate_with_buffer).collect(),
        };
        let mut seconds = -start.elapsed().as_secs_f64();
        for part in results {
            gradient.iter_mut().zip(part.gradient).for_each(|(sum, term)| *sum += term);
            part.root_values
                .into_iter()
                .for_each(|root| slots[root.top_slot as usize][VALUE] = root.value);
            seconds += part.seconds;
        }
        seconds
    }

    /// Returns the lane masks of each slot of the top segment.
    fn compute_lane_masks<N: Number>(&self, x: &[N]) -> Vec<LaneMasks> {
        let support_masks: Vec<u8> = x.iter().map(|x| x.nonzero_mask()).collect();
        let mut lane_masks = vec![LaneMasks::default(); self.top.num_slots()];
        for &RootLink { slot, .. } in &self.root_links {
            lane_masks[slot as usize] = LaneMasks { reach: u8::MAX, value: u8::MAX };
        }
        for link in self.top.links().iter().rev() {
            let LaneMasks { reach, value } = lane_masks[link.parent as usize];
            let support_mask = support_masks[link.action as usize];
            lane_masks[link.child as usize] =
                LaneMasks { reach: reach & support_mask, value: reach | value & support_mask };
        }
        lane_masks
    }

    fn evaluate_part<N: Number>(
        &self,
        part: &[Block],
        x: &[N],
        top_slots: &[Slot<N>],
        lane_masks: &[LaneMasks],
        buffer: &mut Vec<N>,
    ) -> PartResult<N> {
        let start = Instant::now();
        // Each kernel has a separate accumulator, so that merging blocks during pruning does not
        // reorder any sum.
        let mut accumulators = [(); 4].map(|()| vec![N::default(); x.len()]);
        let [gradient, link_gradient, leaf_gradient, parent_gradient] = &mut accumulators;
        let mut root_values = Vec::with_capacity(part.iter().map(|block| block.roots.len()).sum());
        self.isa.run_on::<N, _>(
            #[inline(always)]
            || {
                let mut needed_blocks = part
                    .iter()
                    .filter(|block| block.has_active_lane(lane_masks, |masks| masks.value))
                    .peekable();
                while let Some(block @ Block { segment, roots, .. }) = needed_blocks.next() {
                    let next_segment = &needed_blocks.peek().unwrap_or(&block).segment;
                    let slots = get_aligned_slots(buffer, segment.num_slots());
                    if block.has_active_lane(lane_masks, |masks| masks.reach) {
                        for root in roots {
                            slots[root.slot as usize][REACH] =
                                top_slots[root.top_slot as usize][REACH];
                        }
                        segment.propagate_reach::<N, false>(x, slots);
                        segment.apply_constants::<N, true>(x, slots, gradient);
                        segment.apply_leaves::<N, true>(x, slots, leaf_gradient, parent_gradient);
                        segment.propagate_values::<N, false, true>(
                            x,
                            slots,
                            link_gradient,
                            next_segment,
                        );
                    } else {
                        segment.apply_constants::<N, false>(x, slots, gradient);
                        segment.apply_leaves::<N, false>(x, slots, leaf_gradient, parent_gradient);
                        segment.propagate_values::<N, false, false>(
                            x,
                            slots,
                            link_gradient,
                            next_segment,
                        );
                    }
                    root_values.extend(roots.iter().map(|root| RootValue {
                        top_slot: root.top_slot,
                        value: slots[root.slot as usize][VALUE],
                    }));
                }
                let other_gradients =
                    link_gradient.iter().zip(&*leaf_gradient).zip(&*parent_gradient);
                for (sum, ((&link_term, &leaf_term), &parent_term)) in
                    gradient.iter_mut().zip(other_gradients)
                {
                    *sum += link_term + leaf_term + parent_term;
                }
            },
        );
        let [gradient, ..] = accumulators;
        PartResult { gradient, root_values, seconds: start.elapsed().as_secs_f64() }
    }
}
