//! Computes the value and gradient of a segment whose links form cycles.
//!
//! The slots are the states of a Markov chain. With the expected number of visits in place of the
//! reach probability, the gradient has the same form as in the acyclic case.
//!
//! If an episode may never terminate, the utility can be discontinuous. An action at which any
//! positive probability makes the utility jump gets a gradient entry with the sign of the jump,
//! whose magnitude exceeds all regular entries. If the utility is minus infinity, the gradient is
//! that of the probability of avoiding the closed classes with costs.

use super::kernel::{REACH, Slot, VALUE, add_link_gradients};
use super::segment::CircuitSegment;
use crate::evaluation::markov::{
    CLOSED_CLASS_EXIT_PROBABILITY, ChainSolution, ClosedClasses, MarkovChain, SparsityPattern,
};
use crate::model::graph::TerminationInfo;
use crate::numerics::digraph::JaggedArray;
use crate::numerics::simd::{Isa, Number, max_abs};
use crate::{Result, SolveContext};

/// A one-off evaluation factorises only the strategy's support if the segment has at least
/// `MIN_LINKS_FOR_SUPPORT_PATTERN` links, of which at most `MAX_SUPPORT_FRACTION` are played.
const MIN_LINKS_FOR_SUPPORT_PATTERN: usize = 20_000;
const MAX_SUPPORT_FRACTION: f64 = 0.25;

/// The probability that the episode terminates after `action` in `slot`.
#[derive(Clone, Copy, Debug)]
pub struct Exit {
    pub slot: u32,
    pub action: u32,
    pub probability: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct EdgeLabel {
    action: u32,
    weight: f64,
}

/// The buffers that [`CyclicSystem::evaluate`] writes.
pub struct SolveBuffers<'a, N> {
    pub slots: &'a mut [Slot<N>],
    pub chain: &'a mut MarkovChain<N>,
    pub gradient: &'a mut [N],
}

/// The per-slot factors of a gradient.
struct GradientFactors<'a, N> {
    /// The visit counts that multiply the constants.
    constant_visits: &'a [N],
    /// The visit counts that multiply the links.
    link_visits: &'a [N],
    values: &'a [N],
}

/// The strategy-independent structure of a cyclic segment's Markov chain.
#[derive(Debug)]
pub struct CyclicSystem {
    pub pattern: SparsityPattern,
    /// One label per entry of `pattern.children`.
    edges: Vec<EdgeLabel>,
    exits: Vec<Exit>,
}

/// The results of an evaluation in addition to the slots and the gradient.
pub struct CycleSolveInfo<N> {
    /// The error bound of the [`ChainSolution`].
    pub error: N,
    /// Positive in the lanes whose value is minus infinity.
    pub is_minus_infinity: N,
}

impl CyclicSystem {
    pub fn new(segment: &CircuitSegment, exits: Vec<Exit>, termination: TerminationInfo) -> Self {
        let links = || segment.links().iter().zip(segment.weights());
        let children = JaggedArray::from_pairs(
            segment.num_slots(),
            links().map(|(link, _)| (link.parent, link.child)),
        );
        let edges = JaggedArray::from_pairs(
            segment.num_slots(),
            links().map(|(link, &weight)| (link.parent, EdgeLabel { action: link.action, weight })),
        );
        Self { pattern: SparsityPattern::new(children, termination), edges: edges.entries, exits }
    }

    /// Fills `chain` for the policy `get_probability(slot, action)`, with an additional exit
    /// probability of `leak` in every state. Links whose action is not `is_played` are omitted.
    /// `slots` holds each state's initial probability as its reach, and its expected reward as its
    /// value.
    #[inline(always)]
    pub fn fill_chain<N: Number>(
        &self,
        chain: &mut MarkovChain<N>,
        slots: &[Slot<N>],
        leak: N,
        is_played: &[bool],
        get_probability: impl Fn(u32, u32) -> N,
    ) {
        chain.exit_probabilities = vec![leak; slots.len()];
        for &Exit { slot, action, probability } in &self.exits {
            chain.exit_probabilities[slot as usize] +=
                get_probability(slot, action) * N::splat(probability);
        }
        let mut played_children = chain.active_children.take().unwrap_or_default();
        played_children.clear();
        chain.transition_probabilities.clear();
        for slot in 0..slots.len() {
            let edge_range = self.pattern.children.row_range(slot);
            let links = self.pattern.children.entries[edge_range.clone()]
                .iter()
                .zip(&self.edges[edge_range]);
            for (&child, &EdgeLabel { action, weight }) in links {
                if is_played[action as usize] {
                    played_children.entries.push(child);
                    chain
                        .transition_probabilities
                        .push(get_probability(slot as u32, action) * N::splat(weight));
                }
            }
            played_children.push([]);
        }
        chain.active_children = Some(played_children);
        let extract_field =
            |field_index: usize| slots.iter().map(|slot| slot[field_index]).collect();
        (chain.initial_probabilities, chain.rewards) = (extract_field(REACH), extract_field(VALUE));
    }

    /// Computes the values of the slots and adds to the gradient. On entry, the slots' reaches are
    /// the initial probabilities. `x` must be a strategy. `is_one_off` means that no further
    /// evaluations would amortise a factorisation of the full pattern.
    pub fn evaluate<N: Number>(
        &self,
        segment: &CircuitSegment,
        x: &[N],
        is_one_off: bool,
        SolveBuffers { slots, chain, gradient }: SolveBuffers<N>,
        context: &SolveContext,
    ) -> Result<CycleSolveInfo<N>> {
        let zero = N::default();
        Isa::selected().run(
            #[inline(always)]
            || {
                segment.apply_constants::<N, false>(x, slots, gradient);
                self.fill_chain(
                    chain,
                    slots,
                    zero,
                    &x.iter().map(|x| x.nonzero_mask() != 0).collect::<Vec<_>>(),
                    #[inline(always)]
                    |_, action| x[action as usize],
                )
            },
        );
        let link_count = self.edges.len();
        let is_sparse = is_one_off
            && link_count >= MIN_LINKS_FOR_SUPPORT_PATTERN
            && chain.transition_probabilities.len() as f64
                <= MAX_SUPPORT_FRACTION * link_count as f64;
        let support_pattern = chain
            .active_children
            .take_if(|_| is_sparse)
            .map(|children| SparsityPattern::new(children, self.pattern.termination_info));
        let pattern = support_pattern.as_ref().unwrap_or(&self.pattern);
        let Some(classes) = chain.add_exits_to_closed_classes(pattern) else {
            let ChainSolution { values, visits, error } = pattern.solve(chain, context)?;
            let factors =
                GradientFactors { constant_visits: &visits, link_visits: &visits, values: &values };
            accumulate_gradient(segment, x, factors, slots, gradient);
            return Ok(CycleSolveInfo { error, is_minus_infinity: zero });
        };
        let mut is_minus_infinity = zero;
        chain.initial_probabilities.iter().zip(&classes.has_infinite_cost).for_each(
            |(&probability, &has_infinite_cost)| {
                is_minus_infinity += probability * has_infinite_cost
            },
        );
        for (node, reward) in chain.rewards.iter_mut().enumerate() {
            let risk_reward = classes.is_in_closed_class[node]
                * classes.has_infinite_cost[node]
                * N::splat(-CLOSED_CLASS_EXIT_PROBABILITY);
            *reward = is_minus_infinity.select_if_greater(zero, risk_reward, *reward);
        }
        let solution = pattern.solve(chain, context)?;
        compute_discontinuous_gradient(
            segment,
            x,
            &solution,
            &classes,
            is_minus_infinity,
            slots,
            gradient,
        );
        Ok(CycleSolveInfo {
            error: is_minus_infinity.select_if_greater(zero, zero, solution.error),
            is_minus_infinity,
        })
    }
}

/// Adds the contributions of the constants and of the links to `gradient`.
fn accumulate_gradient<N: Number>(
    segment: &CircuitSegment,
    x: &[N],
    GradientFactors { constant_visits, link_visits, values }: GradientFactors<N>,
    slots: &mut [Slot<N>],
    gradient: &mut [N],
) {
    Isa::selected().run(
        #[inline(always)]
        || {
            for (slot, &visits) in slots.iter_mut().zip(constant_visits) {
                slot[REACH] = visits;
            }
            segment.apply_constants::<N, true>(x, slots, gradient);
            for ((slot, &visits), &value) in slots.iter_mut().zip(link_visits).zip(values) {
                *slot = [visits, value];
            }
            add_link_gradients(segment.weighted_links(), slots, gradient);
        },
    );
}

/// Computes the gradient of a chain with closed classes, as described in the module documentation.
fn compute_discontinuous_gradient<N: Number>(
    segment: &CircuitSegment,
    x: &[N],
    ChainSolution { values, visits, .. }: &ChainSolution<N>,
    classes: &ClosedClasses<N>,
    is_minus_infinity: N,
    slots: &mut [Slot<N>],
    gradient: &mut [N],
) {
    let zero = N::default();
    // Scales each slot's visits by the factor for a closed class, for a transient slot, or for a
    // lane whose value is minus infinity.
    let scale_visits = |closed_factor: N, transient_factor: N, infinite_factor: N| -> Vec<N> {
        let select_factor = |is_closed: N| {
            is_minus_infinity.select_if_greater(
                zero,
                infinite_factor,
                is_closed.select_if_greater(zero, closed_factor, transient_factor),
            )
        };
        visits
            .iter()
            .zip(&classes.is_in_closed_class)
            .map(|(&visits, &is_closed)| visits * select_factor(is_closed))
            .collect()
    };
    let one = N::splat(1.0);
    let mut risk_gradient = vec![zero; gradient.len()];
    let mut jump_gradient = risk_gradient.clone();
    let zero_visits = scale_visits(zero, zero, zero);
    accumulate_gradient(
        segment,
        x,
        GradientFactors {
            constant_visits: &zero_visits,
            link_visits: &scale_visits(one, one, zero),
            values: &classes.has_infinite_cost,
        },
        slots,
        &mut risk_gradient,
    );
    let recurrent_visits = scale_visits(N::splat(CLOSED_CLASS_EXIT_PROBABILITY), zero, zero);
    accumulate_gradient(
        segment,
        x,
        GradientFactors {
            constant_visits: &recurrent_visits,
            link_visits: &recurrent_visits,
            values,
        },
        slots,
        &mut jump_gradient,
    );
    accumulate_gradient(
        segment,
        x,
        GradientFactors {
            constant_visits: &scale_visits(zero, one, zero),
            link_visits: &scale_visits(zero, one, one),
            values,
        },
        slots,
        gradient,
    );
    let max_magnitude = max_abs(gradient);
    let jump_magnitude = max_magnitude.select_if_greater(zero, max_magnitude + max_magnitude, one);
    for ((entry, risk), jump) in gradient.iter_mut().zip(risk_gradient).zip(jump_gradient) {
        *entry = jump.select_if_greater(zero, jump.max(jump_magnitude), *entry);
        *entry = zero.select_if_greater(jump, zero - jump_magnitude, *entry);
        *entry = risk.select_if_greater(zero, zero - jump_magnitude, *entry);
    }
}
