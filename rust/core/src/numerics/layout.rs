//! The index range of each infoset's probabilities in a flat strategy vector.

use std::ops::Range;
use std::sync::Arc;

use crate::numerics::rng::Rng;

/// The utility of a strategy, and its partial derivative for each action.
#[derive(Clone, Debug, PartialEq)]
pub struct ValueAndGradient {
    pub value: f64,
    pub gradient: Vec<f64>,
}

/// The maximum absolute difference between 1 and the sum of a probability distribution.
const DISTRIBUTION_TOLERANCE: f64 = 1e-9;

/// Returns whether `probabilities` are non-negative and sum to 1 up to rounding. NaN fails both
/// tests.
pub fn is_distribution(mut probabilities: impl Iterator<Item = f64>) -> bool {
    probabilities
        .try_fold(0.0, |sum, probability| (probability >= 0.0).then_some(sum + probability))
        .is_some_and(|sum| (sum - 1.0).abs() <= DISTRIBUTION_TOLERANCE)
}

/// The index of an infoset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InfosetId(pub u32);

impl InfosetId {
    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Debug)]
pub struct Layout {
    /// The index of each infoset's first action, followed by the length of a strategy.
    starts: Arc<[u32]>,
    /// The infosets sorted by their number of actions.
    by_arity: Arc<[InfosetId]>,
    /// Each infoset's index in `by_arity`.
    ranks: Arc<[u32]>,
}

impl Layout {
    pub fn new(arities: &[usize]) -> Self {
        let mut starts = vec![0];
        for &arity in arities {
            starts.push(starts[starts.len() - 1] + arity as u32);
        }
        let mut by_arity: Vec<_> = (0..arities.len() as u32).map(InfosetId).collect();
        by_arity.sort_by_key(|infoset| arities[infoset.index()]);
        let mut ranks = vec![0; arities.len()];
        (0..).zip(&by_arity).for_each(|(rank, infoset)| ranks[infoset.index()] = rank);
        Self { starts: starts.into(), by_arity: by_arity.into(), ranks: ranks.into() }
    }

    /// Returns the index of `infoset` in the order by arity. Visiting infosets in that order keeps
    /// branches on the arity predictable.
    #[inline(always)]
    pub(crate) fn rank(&self, infoset: InfosetId) -> u32 {
        self.ranks[infoset.index()]
    }

    /// Returns the infoset with this `rank`, or `None` if `rank` is out of range.
    #[inline(always)]
    pub(crate) fn infoset_at_rank(&self, rank: u32) -> Option<InfosetId> {
        self.by_arity.get(rank as usize).copied()
    }

    /// Returns the extra infoset that represents chance in a folded graph. It has one action, and
    /// follows all other infosets.
    pub(crate) fn chance_infoset(&self) -> InfosetId {
        InfosetId(self.num_infosets() as u32)
    }

    /// Returns this layout followed by `extra_count` infosets with one action each. The first of
    /// them is [`Self::chance_infoset`].
    pub(crate) fn with_extra_infosets(&self, extra_count: usize) -> Self {
        let arities = self.ranges().map(|actions| actions.len());
        Self::new(&arities.chain(std::iter::repeat_n(1, extra_count)).collect::<Vec<_>>())
    }

    pub fn num_infosets(&self) -> usize {
        self.starts.len() - 1
    }

    /// Returns the length of a strategy.
    pub fn num_actions(&self) -> usize {
        self.starts[self.num_infosets()] as usize
    }

    #[inline(always)]
    pub fn range(&self, infoset: InfosetId) -> Range<usize> {
        self.starts[infoset.index()] as usize..self.starts[infoset.index() + 1] as usize
    }

    #[inline(always)]
    pub fn ranges(&self) -> impl Iterator<Item = Range<usize>> {
        self.starts.windows(2).map(|bounds| bounds[0] as usize..bounds[1] as usize)
    }

    /// Returns the infoset whose range contains the strategy index `action`.
    pub(crate) fn find_infoset(&self, action: usize) -> InfosetId {
        InfosetId(self.starts.partition_point(|&start| start as usize <= action) as u32 - 1)
    }

    /// Returns whether `x` holds a probability distribution for every infoset.
    pub fn is_strategy(&self, x: &[f64]) -> bool {
        x.len() == self.num_actions()
            && self.ranges().all(|actions| is_distribution(x[actions].iter().copied()))
    }

    pub fn uniform_strategy(&self) -> Vec<f64> {
        self.ranges()
            .flat_map(|range| std::iter::repeat_n(1.0 / range.len() as f64, range.len()))
            .collect()
    }

    /// Returns a strategy that is sampled uniformly from each simplex.
    pub fn sample_strategy(&self, seed: u64) -> Vec<f64> {
        // Inverting the seed makes the strategy independent of a problem generated from the same
        // seed.
        let mut rng = Rng::new(!seed);
        let mut x = vec![0.0; self.num_actions()];
        self.ranges().for_each(|range| rng.sample_simplex(&mut x[range]));
        x
    }

    /// Returns `max over I of <x_I, |g_I|>`, to which the rounding error of a gap is proportional.
    pub(crate) fn compute_weighted_gradient_magnitude(&self, x: &[f64], gradient: &[f64]) -> f64 {
        let compute_magnitude =
            |range: Range<usize>| range.map(|a| x[a] * gradient[a].abs()).sum::<f64>();
        self.ranges().map(compute_magnitude).fold(0.0, f64::max)
    }

    /// Returns the maximum gain of a deviation at one infoset:
    /// `max over I, a of g[a] - <x_I, g_I>`. The gap is infinite if `value` is minus infinity.
    pub fn compute_gap(&self, x: &[f64], value: f64, gradient: &[f64]) -> f64 {
        if value == f64::NEG_INFINITY {
            return f64::INFINITY;
        }
        let compute_gain = |range: Range<usize>| {
            let x = &x[range.clone()];
            let gradient = &gradient[range];
            let max_entry = gradient.iter().copied().fold(f64::NEG_INFINITY, f64::max);
            max_entry - x.iter().zip(gradient).map(|(x, g)| x * g).sum::<f64>()
        };
        self.ranges().map(compute_gain).fold(0.0, f64::max)
    }
}
