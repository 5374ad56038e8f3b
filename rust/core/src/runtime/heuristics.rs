//! Switches for the heuristics, so that `scripts/ablation.py` can measure the effect of each.
//!
//! No guarantee depends on a heuristic: with any of them disabled, results stay correct and may
//! only be slower or worse. The switches apply to the whole process, and all heuristics are enabled
//! by default.

use std::str::FromStr;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::Error;
use crate::runtime::error::quote_text;

/// Bit `i` is set if the heuristic with discriminant `i` is disabled.
static DISABLED_MASK: AtomicU64 = AtomicU64::new(0);

macro_rules! define_heuristics {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Heuristic {
            $($(#[$doc])* $variant,)+
        }

        impl Heuristic {
            pub const ALL: &[Self] = &[$(Self::$variant,)+];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }
        }
    };
}

define_heuristics! {
    /// Copies the part of a circuit that a run's support reaches.
    SupportPruning = "support-pruning",
    /// Retains in a pruned tree the actions that AMSGrad is about to add to the support. Matters
    /// for the paper's settings of AMSGrad on the largest random trees.
    MomentumLookahead = "momentum-lookahead",
    /// Turns probabilities that no longer change into constants.
    PartialEvaluation = "partial-evaluation",
    /// Skips regret updates at infosets whose gradient is 0.
    ZeroGradientSkipping = "zero-gradient-skipping",
    /// Uses eight vector lanes with AVX-512.
    EightLanes = "eight-lanes",
    /// Begins a run of the default method with regret matching.
    RegretWarmup = "regret-warmup",
    /// Uses optimistic action values in the warm-up phase.
    OptimisticWarmup = "optimistic-warmup",
    /// Restarts the infosets that are rarely reached.
    RareInfosetRestart = "rare-infoset-restart",
    /// Restarts from a small perturbation of the best strategy.
    PerturbationRestart = "perturbation-restart",
    /// Restarts with some infosets resampled.
    ResamplingRestart = "resampling-restart",
    /// Stops a restart whose extrapolated value is below the best.
    GainExtrapolation = "gain-extrapolation",
    /// Stops a restart that returns to the best strategy. Saves time where restarts often converge
    /// to one optimum.
    SameBasinDetection = "same-basin-detection",
    /// Starts some runs from a short controller search.
    ControllerWarmStart = "controller-warm-start",
    /// Bounds by the relaxation in which the agent has perfect recall.
    BeliefRelaxation = "belief-relaxation",
    /// Bounds by interval slopes.
    CenteredFormBound = "centered-form-bound",
    /// Bounds by a linearisation with minimal visit counts.
    LinearizationBound = "linearization-bound",
    /// Bounds by Bernstein coefficients.
    BernsteinBound = "bernstein-bound",
    /// Bounds consecutive visits to one infoset as a polynomial.
    InfosetChainBound = "infoset-chain-bound",
    /// Bounds with multipliers on the reach constraints.
    LagrangianBound = "lagrangian-bound",
    /// Runs the controller search concurrently with branch and bound.
    ControllerSearch = "controller-search",
    /// Continues branch and bound with a child of the last node. Matters for the proof of Rand-13m
    /// on two threads.
    Diving = "diving",
    /// Raises the scheduling weight of a task that has improved the incumbent.
    AdaptivePriorities = "adaptive-priorities",
    /// Grows one controller while its value improves.
    IncrementalGrowth = "incremental-growth",
    /// Searches controllers of each fixed size. The only search that improves a team's agents one
    /// at a time, as on Dec-Tiger.
    FixedSizeSearch = "fixed-size-search",
    /// Runs local search on the product with the memory states.
    ProductLocalSearch = "product-local-search",
    /// Extracts controllers that are greedy for the upper bound. Matters where a good controller
    /// has hundreds of states, as on lanes-100.
    GreedyExtraction = "greedy-extraction",
    /// Runs policy gradient on softmax controllers.
    PolicyGradient = "policy-gradient",
    /// Adds noise to the logits in policy gradient. Matters in long solves of the wireless network.
    LogitNoise = "logit-noise",
    /// Initialises new memory states as copies of existing ones. Matters in long solves of the
    /// wireless network.
    StateSplitting = "state-splitting",
    /// Proposes memory states from simulated episodes.
    SimulatedEpisodes = "simulated-episodes",
    /// Repeats one action for several steps in simulated episodes.
    ActionRepetition = "action-repetition",
    /// Builds a finite-horizon controller by repeating steps of another. Matters on Dec-Tiger with
    /// 100 steps, given several seconds.
    PeriodicExtension = "periodic-extension",
    /// Adds more states in one round when growth has stalled. Matters where a controller has to
    /// count many steps before any reward.
    BeamWidening = "beam-widening",
    /// Drops the negligible entries of beliefs.
    BeliefTruncation = "belief-truncation",
    /// Clusters similar observations.
    ObservationClustering = "observation-clustering",
    /// Augments observations with the information that they imply.
    ObservationAugmentation = "observation-augmentation",
    /// Starts constrained local search from the best mixture of columns.
    MixtureWarmStart = "mixture-warm-start",
    /// Takes Newton steps onto the constraints. Matters for runs that stop at `max_iter`, which may
    /// otherwise be infeasible.
    FeasibilityRestoration = "feasibility-restoration",
    /// Runs constrained local search for each memory size.
    ConstrainedFixedSizeSearch = "constrained-fixed-size-search",
    /// Prices columns with a limit on the memory size. Improves the controllers with 4 to 8 states
    /// slightly.
    SmallControllerPricing = "small-controller-pricing",
    /// Spends time on the Lagrangian bound alone. Matters where the oracle's own gap stays open, as
    /// on the marsh.
    ConstrainedBoundTightening = "constrained-bound-tightening",
    /// Runs regret matching for both sides.
    SelfPlay = "self-play",
    /// Runs self-play with a decreasing temperature.
    AnnealedSelfPlay = "annealed-self-play",
    /// Runs self-play in the game in which the team has perfect recall.
    PerfectRecallSelfPlay = "perfect-recall-self-play",
    /// Smooths the dual values in column generation.
    DualSmoothing = "dual-smoothing",
    /// Trains strategies by mirror descent in large games. Matters on `liars_dice_ir`, given about
    /// 10 seconds.
    MirrorDescent = "mirror-descent",
    /// Gives a small adversary an infoset for each history.
    PerfectRecallExpansion = "perfect-recall-expansion",
    /// Caches the best-response values of beliefs.
    TranspositionTable = "transposition-table",
    /// Prioritises the actions that a best response has explored.
    ResponseGuidance = "response-guidance",
    /// Trains the adversary on its most likely histories. Matters for the bound on abrupt phantom
    /// tic-tac-toe, on two threads.
    AdversaryHistories = "adversary-histories",
    /// Retains the adversary's histories between training rounds. Matters for the bound on
    /// goofspiel, on two threads.
    HistoryRetention = "history-retention",
    /// Adapts the step size of mirror descent for each infoset.
    AdaptiveStepSize = "adaptive-step-size",
    /// Skips the updates of rules that no longer change.
    InactiveRuleSkipping = "inactive-rule-skipping",
    /// Projects a history-based strategy onto the infosets. Matters for the gap on abrupt Dark Hex,
    /// on two threads.
    StrategyProjection = "strategy-projection",
}

const _: () = assert!(Heuristic::ALL.len() <= u64::BITS as usize);

impl Heuristic {
    #[inline]
    pub fn is_enabled(self) -> bool {
        DISABLED_MASK.load(Ordering::Relaxed) & (1 << self as u32) == 0
    }

    /// Returns `weight`, or the scheduler weight 0 if this heuristic is disabled.
    pub fn weight_if_enabled(self, weight: f64) -> f64 {
        if self.is_enabled() { weight } else { 0.0 }
    }
}

impl FromStr for Heuristic {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Self::ALL.iter().copied().find(|heuristic| heuristic.name() == name).ok_or_else(|| {
            Error::invalid_input(format!("there is no heuristic named {}", quote_text(name)))
        })
    }
}

/// Disables exactly `heuristics`. Call it only while no solver is running.
pub fn set_disabled_heuristics(heuristics: &[Heuristic]) {
    let mask = heuristics.iter().fold(0, |mask, &heuristic| mask | 1 << heuristic as u32);
    DISABLED_MASK.store(mask, Ordering::Relaxed);
}
