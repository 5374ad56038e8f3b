//! The arithmetic circuit of a problem's utility, and its evaluation.
//!
//! A circuit consists of a top segment and, below it, cache-sized blocks. The blocks are grouped
//! into parts, and each part accumulates a separate gradient. The grouping depends only on the
//! problem, so threads may evaluate the parts in any order with bitwise identical results.
//!
//! `compile` and `partition` build the `segment`s, `kernel` evaluates one segment, `block_pass`
//! evaluates the blocks, and `cyclic` evaluates a segment with cycles. `optimistic_gradient` and
//! `backward_induction` are used by the default method.

mod backward_induction;
mod block_pass;
mod compile;
mod cyclic;
mod kernel;
mod nodes;
mod optimistic_gradient;
mod partition;
mod penalties;
pub(super) mod segment;
mod variables;

pub use compile::CompileOptions;
pub use penalties::{clip_big_m_costs, find_max_ordinary_reward};

use std::sync::{Mutex, OnceLock};
use std::time::Instant;

use rayon::prelude::*;

use crate::evaluation::markov::MarkovChain;
use crate::evaluation::tractable::TractableClass;
use crate::model::infosets::Layout;
use crate::numerics::layout::ValueAndGradient;
use crate::numerics::simd;
use crate::numerics::simd::{Isa, LANES, Number, Pack};
use crate::{Error, Result, SolveContext};
use cyclic::{CycleSolveInfo, CyclicSystem, SolveBuffers};
use kernel::{REACH, Slot, VALUE};
use nodes::NodeTable;
use segment::{CircuitSegment, WeightedLink};
use variables::Variables;

/// The minimum number of coefficients for which a pass is split over threads.
const MIN_PARALLEL_SIZE: usize = 1 << 18;

/// The minimum number of coefficients for which solving a cyclic segment can take noticeable time.
const MIN_EXPENSIVE_SIZE: usize = 4_000;

/// A slot of the top segment whose value contributes directly to the utility.
#[derive(Clone, Copy, Debug)]
pub(super) struct RootLink {
    pub slot: u32,
    pub weight: f64,
}

/// A root of a block: its slot in the block, and its placeholder slot in the top segment.
#[derive(Clone, Copy, Debug)]
pub(super) struct BlockRoot {
    pub slot: u32,
    pub top_slot: u32,
}

/// A forest of subtrees, whose links have no weights.
#[derive(Debug, Default)]
pub(super) struct Block {
    pub segment: CircuitSegment,
    pub roots: Vec<BlockRoot>,
    /// Built on first use.
    node_table: OnceLock<NodeTable>,
}

impl Block {
    pub fn new(segment: CircuitSegment, roots: Vec<BlockRoot>) -> Self {
        Self { segment, roots, node_table: OnceLock::new() }
    }
}

/// A compiled utility function.
#[derive(Debug)]
pub struct Circuit {
    pub(super) layout: Layout,
    pub(super) variables: Variables,
    /// The utility is `constant` plus the weighted values of the `root_links`.
    pub(super) constant: f64,
    pub(super) root_links: Vec<RootLink>,
    pub(super) top: CircuitSegment,
    pub(super) top_node_table: OnceLock<NodeTable>,
    /// In a pruned circuit, the links of the top segment whose parents are reachable. The other
    /// links only propagate values.
    pub(super) reachable_links: Option<Vec<WeightedLink>>,
    pub(super) parts: Vec<Vec<Block>>,
    pub(super) cyclic_system: Option<CyclicSystem>,
    pub(super) payoff_range: (f64, f64),
    /// The circuit of the same problem with its big-M costs clipped, if it has any.
    pub(super) clipped: Option<Box<Self>>,
    /// The class that makes the problem solvable without search, if any.
    pub(super) tractable_class: Option<TractableClass>,
    /// The cached result of [`Self::find_exact_optimum`].
    pub(super) exact_optimum: OnceLock<Option<Vec<f64>>>,
    pub(super) size: usize,
    pub(super) isa: Isa,
    pub(super) use_eight_lanes: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Evaluation<N> {
    pub value: N,
    /// A bound on the error in `value` from the linear solve of a cyclic circuit. Infinite if the
    /// solve did not reach its tolerance.
    pub error: N,
    /// The evaluation time, summed over all threads.
    pub seconds: f64,
}

/// Slot buffers for blocks. A thread takes one buffer while it evaluates a part.
type BufferPool<N> = Mutex<Vec<Vec<N>>>;

/// Buffers that are reused between evaluations.
#[derive(Default)]
pub struct Workspace<N> {
    buffer: Vec<N>,
    buffer_pool: BufferPool<N>,
    chain: MarkovChain<N>,
}

/// Returns `count` slots within `buffer`, aligned to the size of a slot (a cache line for packs).
#[inline(always)]
fn get_aligned_slots<N: Number>(buffer: &mut Vec<N>, count: usize) -> &mut [Slot<N>] {
    buffer.resize(buffer.len().max(2 * count + 1), N::default());
    let offset = buffer.as_ptr().addr() / size_of::<N>() % 2;
    &mut buffer[offset..].as_chunks_mut().0[..count]
}

/// The [`Evaluation`] of one strategy, with its gradient.
pub struct ScalarEvaluation {
    pub evaluation: Evaluation<f64>,
    pub gradient: Vec<f64>,
}

/// The values of several strategies, and their concatenated gradients.
pub struct BatchEvaluation {
    pub values: Vec<f64>,
    pub gradients: Vec<f64>,
}

impl Circuit {
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Returns the number of coefficients, which measures the work of one pass.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Returns whether the circuit is an unmerged tree that is partitioned into blocks.
    pub fn has_blocks(&self) -> bool {
        !self.parts.is_empty()
    }

    /// Returns whether the problem has big-M costs.
    pub fn has_big_m_costs(&self) -> bool {
        self.clipped.is_some()
    }

    /// Returns the problem's payoff range after clipping big-M costs.
    pub fn payoff_range(&self) -> (f64, f64) {
        self.payoff_range
    }

    /// Returns the width of the payoff range. If all payoffs are equal, returns their magnitude,
    /// since missing mass can still make the value depend on the strategy.
    pub fn payoff_spread(&self) -> f64 {
        let (low, high) = self.payoff_range;
        if high > low { high - low } else { high.abs() }
    }

    pub fn has_cycles(&self) -> bool {
        self.cyclic_system.is_some()
    }

    /// Returns whether a pass is split over the threads of the current rayon pool.
    pub fn is_parallel(&self) -> bool {
        self.size >= MIN_PARALLEL_SIZE && self.parts.len() > 1
    }

    /// Returns whether the circuit can be evaluated on [`simd::WidePack`] numbers.
    pub fn supports_eight_lanes(&self) -> bool {
        self.use_eight_lanes && !self.has_cycles()
    }

    /// Returns whether a pass solves a linear system that is large enough to need cancellation
    /// support.
    pub fn is_expensive(&self) -> bool {
        self.has_cycles() && self.top.size() >= MIN_EXPENSIVE_SIZE
    }

    /// Returns the value and gradient of the strategy `x`, or [`Error::Inaccurate`] if the linear
    /// solve of a cyclic circuit does not reach its tolerance.
    pub fn compute_value_and_gradient(
        &self,
        x: &[f64],
        context: &SolveContext,
    ) -> Result<ValueAndGradient> {
        let ScalarEvaluation { evaluation, gradient } = self.evaluate_vector(x, context)?;
        Ok(ValueAndGradient { value: evaluation.value, gradient })
    }

    /// Evaluates a candidate for the incumbent, with an error bound on its value. Returns
    /// [`Error::Inaccurate`] if rounding has moved `x` off the simplices, so that searches skip it.
    pub fn evaluate_candidate(
        &self,
        x: &[f64],
        context: &SolveContext,
    ) -> Result<ScalarEvaluation> {
        if !self.layout.is_strategy(x) {
            return Err(Error::Inaccurate);
        }
        self.evaluate_vector(x, context)
    }

    fn evaluate_vector(&self, x: &[f64], context: &SolveContext) -> Result<ScalarEvaluation> {
        let (x, mut gradient) = (self.variables.to_extended(x), Vec::new());
        let evaluation =
            self.evaluate_extended(&x, true, &mut gradient, &mut Workspace::default(), context)?;
        if evaluation.error.is_finite() {
            Ok(ScalarEvaluation { evaluation, gradient })
        } else {
            Err(Error::Inaccurate)
        }
    }

    /// Returns the values and concatenated gradients of the `count` concatenated strategies in
    /// `xs`. Evaluates [`LANES`] strategies per pass.
    pub fn evaluate_many(
        &self,
        xs: &[f64],
        count: usize,
        context: &SolveContext,
    ) -> Result<BatchEvaluation> {
        let action_count = self.layout.num_actions();
        let evaluate_pack = |workspace: &mut Workspace<Pack>, first_row: usize| {
            context.report_and_check(first_row)?;
            let row_offset = |lane: usize| (first_row + lane).min(count - 1) * action_count;
            let mut x: Vec<_> = (0..action_count)
                .map(|action| Pack(std::array::from_fn(|lane| xs[row_offset(lane) + action])))
                .collect();
            let mut gradient = Vec::new();
            let Evaluation { value, error, .. } =
                self.evaluate(&mut x, &mut gradient, workspace, context)?;
            if error.any_greater(Pack::splat(f64::MAX)) {
                Err(Error::Inaccurate)
            } else {
                Ok((value, gradient))
            }
        };
        let first_rows = (0..count).into_par_iter().step_by(LANES);
        let packs: Vec<_> =
            first_rows.map_init(Workspace::default, evaluate_pack).collect::<Result<_>>()?;
        let (value_packs, gradient_packs): (Vec<_>, Vec<_>) = packs.into_iter().unzip();
        let values = (0..count).map(|row| value_packs[row / LANES].0[row % LANES]);
        let gradients =
            (0..count).flat_map(|row| simd::get_lane(&gradient_packs[row / LANES], row % LANES));
        Ok(BatchEvaluation { values: values.collect(), gradients: gradients.collect() })
    }

    /// Returns the value at `x` and writes its `gradient`. Both vectors are temporarily extended by
    /// the auxiliary variables, which avoids a copy. Only cyclic circuits check `context`.
    pub fn evaluate<N: Number>(
        &self,
        x: &mut Vec<N>,
        gradient: &mut Vec<N>,
        workspace: &mut Workspace<N>,
        context: &SolveContext,
    ) -> Result<Evaluation<N>> {
        self.isa.run_on::<N, _>(
            #[inline(always)]
            || self.variables.extend(x),
        );
        let result = self.evaluate_extended(x, false, gradient, workspace, context);
        x.truncate(gradient.len());
        result
    }

    /// Evaluates the circuit at `x`, which includes the auxiliary variables, and writes one
    /// derivative per action. `is_one_off` is as in [`CyclicSystem::evaluate`].
    fn evaluate_extended<N: Number>(
        &self,
        x: &[N],
        is_one_off: bool,
        gradient: &mut Vec<N>,
        workspace: &mut Workspace<N>,
        context: &SolveContext,
    ) -> Result<Evaluation<N>> {
        gradient.resize(x.len(), N::default());
        let result = self.run_pass(x, is_one_off, gradient, workspace, context);
        self.isa.run_on::<N, _>(
            #[inline(always)]
            || self.variables.reduce_gradient(gradient),
        );
        result
    }

    /// Runs the forward and backward pass, and writes one derivative per variable.
    fn run_pass<N: Number>(
        &self,
        x: &[N],
        is_one_off: bool,
        gradient: &mut [N],
        workspace: &mut Workspace<N>,
        context: &SolveContext,
    ) -> Result<Evaluation<N>> {
        let start = Instant::now();
        let slots = get_aligned_slots(&mut workspace.buffer, self.top.num_slots());
        self.isa.run_on::<N, _>(
            #[inline(always)]
            || {
                gradient.fill(N::default());
                slots.fill([N::default(); 2]);
                for &RootLink { slot, weight } in &self.root_links {
                    slots[slot as usize][REACH] += N::splat(weight);
                }
                if self.has_cycles() {
                    return;
                }
                match &self.reachable_links {
                    Some(links) => kernel::propagate_reach(links, x, slots),
                    None => self.top.propagate_reach::<N, true>(x, slots),
                }
                self.top.apply_constants::<N, true>(x, slots, gradient);
            },
        );
        let extra_seconds = if self.has_blocks() {
            self.evaluate_parts(x, slots, gradient, &workspace.buffer_pool)
        } else {
            0.0
        };
        let zero = N::default();
        let mut solve_info = CycleSolveInfo { error: zero, is_minus_infinity: zero };
        // Cyclic circuits are never evaluated with eight lanes, so that instantiation is omitted.
        if const { N::LANES <= LANES }
            && let Some(cyclic_system) = &self.cyclic_system
        {
            solve_info = cyclic_system.evaluate(
                &self.top,
                x,
                is_one_off,
                SolveBuffers { slots, chain: &mut workspace.chain, gradient },
                context,
            )?;
        } else {
            self.isa.run_on::<N, _>(
                #[inline(always)]
                || match &self.reachable_links {
                    Some(links) => {
                        self.top.propagate_values::<N, true, false>(x, slots, gradient, &self.top);
                        kernel::add_link_gradients(links.iter().copied(), slots, gradient);
                    }
                    None => {
                        self.top.propagate_values::<N, true, true>(x, slots, gradient, &self.top)
                    }
                },
            );
        }
        let root_terms = self
            .root_links
            .iter()
            .map(|&RootLink { slot, weight }| slots[slot as usize][VALUE] * N::splat(weight));
        let value = root_terms.fold(N::splat(self.constant), |sum, term| sum + term);
        Ok(Evaluation {
            value: solve_info.is_minus_infinity.select_if_greater(
                zero,
                N::splat(f64::NEG_INFINITY),
                value,
            ),
            error: solve_info.error,
            seconds: extra_seconds + start.elapsed().as_secs_f64(),
        })
    }
}
