//! Partition refinement, which finds the equivalent states of an automaton.
//!
//! As in Hopcroft's algorithm, the largest part of a split block keeps the block's index. A state
//! therefore changes its block at most a logarithmic number of times, and only its predecessors are
//! then re-examined.

use std::hash::Hash;

use hashbrown::{HashMap, HashSet};

use crate::numerics::digraph::JaggedArray;
use crate::{Result, SolveContext};

/// Returns a block index for each state, such that all states of a block have the same signature.
///
/// `compute_signature` receives a state and the block indices of all states. Its result may depend
/// only on the blocks of that state's successors. `parents` has the predecessors of each state.
pub fn compute_coarsest_partition<Signature: Eq + Hash>(
    parents: &JaggedArray<u32>,
    compute_signature: impl Fn(u32, &[u32]) -> Signature,
    context: &SolveContext,
) -> Result<Vec<u32>> {
    let mut blocks = vec![0; parents.num_rows()];
    let mut worklist: Vec<u32> = (0..blocks.len() as u32).collect();
    let mut members: Vec<HashSet<u32>> = vec![worklist.iter().copied().collect()];
    while !worklist.is_empty() {
        context.check_stopped()?;
        let mut groups: HashMap<u32, HashMap<Signature, HashSet<u32>>> = HashMap::new();
        for state in worklist.drain(..) {
            let block = blocks[state as usize];
            if members[block as usize].remove(&state) {
                groups
                    .entry(block)
                    .or_default()
                    .entry(compute_signature(state, &blocks))
                    .or_default()
                    .insert(state);
            }
        }
        for (block, parts) in groups {
            for mut part in parts.into_values() {
                if part.len() > members[block as usize].len() {
                    std::mem::swap(&mut part, &mut members[block as usize]);
                }
                for &state in &part {
                    blocks[state as usize] = members.len() as u32;
                    worklist.extend(parents.row(state as usize));
                }
                members.extend((!part.is_empty()).then_some(part));
            }
        }
    }
    Ok(blocks)
}
