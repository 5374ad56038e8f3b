//! The transposition table, which stores the value of each belief so that histories with equal
//! beliefs are searched once.

use std::sync::Mutex;

use hashbrown::HashMap;

use super::bayes_filter::WeightedNode;
use crate::runtime::context::lock;

/// The number of low mantissa bits that keys round away, since different action orders round a
/// probability differently.
pub const IGNORED_BITS: u32 = 10;
/// Each shard has its own lock. A shard that exceeds its fraction of `MAX_BYTES` is cleared.
const SHARD_COUNT: usize = 64;
const MAX_BYTES: usize = 384 << 20;
const BYTES_PER_ENTRY: usize = 96;

/// The responder's value at a belief.
#[derive(Clone, Copy, Debug)]
pub struct BeliefValue {
    /// An upper bound. If `is_exact`, a response that begins with `action` attains it.
    pub value: f64,
    pub action: u32,
    pub is_exact: bool,
}

pub type BeliefKey = Box<[[u32; 3]]>;

#[derive(Default)]
struct Shard {
    entries: HashMap<BeliefKey, BeliefValue>,
    bytes: usize,
}

pub struct TranspositionTable {
    shards: [Mutex<Shard>; SHARD_COUNT],
}

/// Returns the key of `belief`, whose probabilities must sum to 1.
pub fn make_key(belief: &[WeightedNode]) -> BeliefKey {
    let encode_node = |weighted_node: &WeightedNode| {
        let bits =
            (weighted_node.probability.to_bits() + (1 << (IGNORED_BITS - 1))) >> IGNORED_BITS;
        [weighted_node.node, bits as u32, (bits >> 32) as u32]
    };
    belief.iter().map(encode_node).collect()
}

impl TranspositionTable {
    pub fn new() -> Self {
        Self { shards: std::array::from_fn(|_| Mutex::default()) }
    }

    fn get_shard(&self, key: &BeliefKey) -> &Mutex<Shard> {
        let hash = key.iter().flatten().fold(0, |sum, word| sum ^ word);
        &self.shards[(hash.wrapping_mul(0x9e37_79b9) >> 16) as usize % SHARD_COUNT]
    }

    pub fn get(&self, key: &BeliefKey) -> Option<BeliefValue> {
        lock(self.get_shard(key)).entries.get(key).copied()
    }

    pub fn insert(&self, key: BeliefKey, belief_value: BeliefValue) {
        let mut shard = lock(self.get_shard(&key));
        if shard.bytes > MAX_BYTES / SHARD_COUNT {
            *shard = Shard::default();
        }
        shard.bytes += BYTES_PER_ENTRY + size_of_val(&*key);
        let stored_value = shard.entries.entry(key).or_insert(belief_value);
        if belief_value.is_exact
            || !stored_value.is_exact && belief_value.value < stored_value.value
        {
            *stored_value = belief_value;
        }
    }
}
