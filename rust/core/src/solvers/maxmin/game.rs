//! A problem as a zero-sum game: its infosets partitioned between the team and the adversary.

use std::borrow::Cow;

use crate::evaluation::{Circuit, CompiledProblem};
use crate::model::graph::Graph;
use crate::model::infosets::{InfosetId, Layout, SequenceForm, SequenceInfoset};
use crate::model::tree::drop_small_probabilities;
use crate::numerics::weighted::Weighted;
use crate::runtime::error::require;
use crate::runtime::heuristics::Heuristic;
use crate::search::column_generation::PricingOracle;
use crate::{AdversarySpec, Problem, Result, SolveContext};

/// The estimated time to solve an easy restricted game: a constant, plus a term for each edge.
const ORACLE_BASE_SECONDS: f64 = 1e-3;
const ORACLE_SECONDS_PER_EDGE: f64 = 2e-6;
/// A game with fewer edges is not trained by mirror descent, because the other searches soon solve it.
const MIN_TRAINING_EDGE_COUNT: usize = 2_000;
/// A factor on the payoff range, because chance probabilities may sum to slightly more than 1 and the range is rounded.
const PAYOFF_RANGE_MARGIN: f64 = 1.001;

/// A probability distribution over strategies of the adversary.
pub type ResponseMixture = Vec<Weighted<Vec<f64>>>;

pub struct Side {
    /// For each infoset, whether this side acts there.
    pub owns_infoset: Vec<bool>,
    /// Without perfect recall, the parent sequence of every infoset is the root.
    pub sequences: SequenceForm,
    pub has_perfect_recall: bool,
    /// 1 for the team, which maximises, and -1 for the adversary.
    pub sign: f64,
}

impl Side {
    fn new(
        graph: &Graph,
        owns_infoset: Vec<bool>,
        sign: f64,
        context: &SolveContext,
    ) -> Result<Self> {
        let is_owned = |infoset: &InfosetId| owns_infoset[infoset.index()];
        let parent_actions = graph.find_parent_actions_among(&is_owned, context)?;
        let with_parent_action = |infoset: InfosetId| {
            (infoset, parent_actions.as_ref().and_then(|actions| actions[infoset.index()]))
        };
        let infosets = (0..owns_infoset.len() as u32).map(InfosetId).filter(is_owned);
        let sequences = SequenceForm::new(graph.layout(), infosets.map(with_parent_action));
        Ok(Self { owns_infoset, sequences, has_perfect_recall: parent_actions.is_some(), sign })
    }

    /// Returns `x` with this side's entries taken from `source`.
    pub fn replace_entries(&self, x: &[f64], source: &[f64]) -> Vec<f64> {
        let mut x = x.to_vec();
        self.sequences.actions().for_each(|action| x[action] = source[action]);
        x
    }

    /// Returns `x` without this side's probabilities that are below `threshold` times their infoset's largest.
    pub fn apply_threshold(&self, x: &[f64], threshold: f64) -> Vec<f64> {
        let mut x = x.to_vec();
        for SequenceInfoset { actions, .. } in self.sequences.infosets() {
            drop_small_probabilities(&mut x[actions], threshold);
        }
        x
    }
}

pub struct Game<'a> {
    pub problem: &'a Problem,
    pub circuit: &'a Circuit,
    pub graph: Cow<'a, Graph>,
    pub team: Side,
    pub adversary: Side,
    /// The adversary's index among the agents.
    pub adversary_index: u32,
    /// Solves restricted games with a bound.
    pub oracle: PricingOracle<Vec<f64>>,
}

impl<'a> Game<'a> {
    pub fn new(
        CompiledProblem { problem, circuit }: CompiledProblem<'a>,
        adversary_index: u32,
        oracle: PricingOracle<Vec<f64>>,
        context: &SolveContext,
    ) -> Result<Self> {
        let (labels, agent_count) = (problem.labels(), problem.labels().num_agents());
        require!(
            (adversary_index as usize) < agent_count,
            "adversary",
            "index {adversary_index} is out of range for {agent_count} agents"
        );
        let graph = problem.to_graph(context)?;
        let make_side = |is_adversary: bool, sign| {
            let owns_infoset = (labels.infosets.iter())
                .map(|infoset| (infoset.agent == adversary_index) == is_adversary);
            Side::new(&graph, owns_infoset.collect(), sign, context)
        };
        let (team, adversary) = (make_side(false, 1.0)?, make_side(true, -1.0)?);
        Ok(Self { problem, circuit, graph, team, adversary, adversary_index, oracle })
    }

    pub fn layout(&self) -> &Layout {
        self.problem.layout()
    }

    pub fn adversary_spec(&self) -> AdversarySpec {
        AdversarySpec::against(self.adversary_index)
    }

    /// Returns whether both sides have perfect recall, so that the utility is bilinear in their realisation plans.
    pub fn is_bilinear(&self) -> bool {
        self.team.has_perfect_recall && self.adversary.has_perfect_recall
    }

    /// Returns whether to run the searches for large games.
    pub fn should_use_mirror_descent(&self) -> bool {
        self.graph.arrays().children.len() >= MIN_TRAINING_EDGE_COUNT
            && !self.is_bilinear()
            && !self.graph.has_cycles()
            && Heuristic::MirrorDescent.is_enabled()
    }

    /// Returns the approximate seconds that the oracle needs for an easy restricted game.
    pub fn estimate_oracle_seconds(&self) -> f64 {
        ORACLE_BASE_SECONDS + ORACLE_SECONDS_PER_EDGE * self.graph.arrays().children.len() as f64
    }
}

/// Returns a lower bound on the value of every strategy, which is minus infinity if costs can accrue for ever.
pub fn compute_min_value(graph: &Graph) -> f64 {
    let min_or_zero = |rewards: &[f64]| rewards.iter().copied().fold(0.0, f64::min);
    let parts = graph.arrays();
    let min_total = match graph.termination_info() {
        None => graph.payoff_range().0.min(0.0),
        Some(termination) => {
            let min_reward = min_or_zero(&parts.rewards);
            let step_count = if min_reward < 0.0 { termination.max_expected_length } else { 0.0 };
            min_or_zero(&[parts.start_reward])
                + min_or_zero(&parts.payoffs)
                + step_count * min_reward
        }
    };
    PAYOFF_RANGE_MARGIN * min_total
}

/// Returns an upper bound on the value of every strategy in an acyclic graph.
pub fn compute_max_value(graph: &Graph) -> f64 {
    PAYOFF_RANGE_MARGIN * graph.payoff_range().1.max(0.0)
}
