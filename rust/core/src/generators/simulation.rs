//! The simulation family: an agent that cannot distinguish a test from a deployment.
//!
//! An episode has a test phase and then a deployment phase. In each round of a phase, a chance node
//! samples a scenario or ends the phase, and the agent takes the good or the bad action.
//!
//! In the published variant, a chance node offers only scenarios whose index is at least that of
//! the phase's previous scenario, and a leaf's payoff is multiplied by the number of orderings of
//! each phase's scenarios.
//!
//! Payoffs accumulate in the state and are attached to terminal nodes, not to edges, so that the
//! graph has the same polynomial as the tree.

use super::{Family, check_count, check_payoff, check_payoff_range, check_probability};
use crate::model::graph::{NodeKind, Successor, Transition, TransitionSystem, explore};
use crate::model::infosets::{ActionSetId, InfosetId, Labels};
use crate::numerics::rng::Rng;
use crate::runtime::error::require;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Problem, Result, SolveContext};

const MAX_SCENARIO_COUNT: usize = 1_000;
const MAX_ROUND_COUNT: usize = 10_000_000;

/// The payoff of one action in a deployment, for each scenario.
#[derive(Clone, Debug)]
pub enum DeploymentPayoffs {
    Fixed(Vec<f64>),
    /// Sampled independently for each scenario, uniformly from this interval.
    Uniform((f64, f64)),
}

#[derive(Clone, Debug)]
pub struct Simulation {
    pub scenario_count: usize,
    pub max_tests: usize,
    pub max_deployments: usize,
    /// The probability that the test phase continues with another round.
    pub test_probability: f64,
    /// The probability that the deployment phase continues after a round.
    pub redeploy_probability: f64,
    pub good_payoffs: DeploymentPayoffs,
    pub bad_payoffs: DeploymentPayoffs,
    /// The payoff of the bad action in a test, which ends the episode.
    pub screening_payoff: f64,
    pub use_published_variant: bool,
    pub seed: u64,
}

impl DeploymentPayoffs {
    fn validate(&self, name: &'static str, scenario_count: usize) -> Result<()> {
        match self {
            Self::Uniform(range) => check_payoff_range(name, *range),
            Self::Fixed(payoffs) => {
                let payoff_count = payoffs.len();
                require!(
                    payoff_count == scenario_count,
                    name,
                    "needs {scenario_count} payoffs, not {payoff_count}"
                );
                payoffs.iter().try_for_each(|&payoff| check_payoff(name, payoff))
            }
        }
    }

    fn sample_payoff(&self, scenario: usize, rng: &mut Rng) -> f64 {
        match self {
            Self::Fixed(payoffs) => payoffs[scenario],
            Self::Uniform(range) => rng.sample_range(*range),
        }
    }
}

/// Returns the number of distinct totals, summed over the first `round_count` rounds of a phase.
///
/// After `k` rounds, the totals are at most the multisets of size `k` over `value_count` values.
/// If the values are integers that span `integer_span`, they are also at most
/// `k * integer_span + 1`. Otherwise `integer_span` is infinite.
fn count_distinct_totals(round_count: usize, value_count: usize, integer_span: f64) -> f64 {
    let mut multiset_count = 1.0;
    let mut total_count = 0.0;
    for round in 1..=round_count {
        total_count += f64::min(multiset_count, round as f64 * integer_span + 1.0);
        multiset_count *= (round + value_count - 1) as f64 / round as f64;
    }
    total_count
}

impl Simulation {
    fn validate(&self) -> Result<()> {
        check_count("scenarios", self.scenario_count, 1..=MAX_SCENARIO_COUNT)?;
        check_count("tests", self.max_tests, 0..=MAX_ROUND_COUNT)?;
        check_count("deployments", self.max_deployments, 1..=MAX_ROUND_COUNT)?;
        check_probability("test_probability", self.test_probability)?;
        check_probability("redeploy_probability", self.redeploy_probability)?;
        check_payoff("screening_payoff", self.screening_payoff)?;
        self.good_payoffs.validate("good", self.scenario_count)?;
        self.bad_payoffs.validate("bad", self.scenario_count)
    }

    /// Returns the tree size of a phase with `round_count` remaining rounds, for each minimum
    /// scenario index. `exit_size` is the size of the subtree after the phase, and
    /// `compute_decision_size` maps the size of the next round's subtree to that of a decision's.
    fn compute_phase_sizes(
        &self,
        round_count: usize,
        exit_size: f64,
        compute_decision_size: fn(f64) -> f64,
    ) -> Vec<f64> {
        let mut sizes = vec![exit_size; self.scenario_count];
        for _ in 0..round_count {
            let mut suffix_sum = 0.0;
            for size in sizes.iter_mut().rev() {
                suffix_sum += compute_decision_size(*size);
                *size = 1.0 + exit_size + suffix_sum;
            }
            if !self.use_published_variant {
                let unrestricted_size = sizes[0];
                sizes.fill(unrestricted_size);
            }
            if sizes[0].is_infinite() {
                break;
            }
        }
        sizes
    }

    /// Returns an estimate of the graph's decision node count. The estimate omits states whose
    /// accumulated payoffs differ only by rounding.
    fn estimate_decision_count(&self, payoffs: &[[f64; 2]]) -> f64 {
        let mut distinct_payoffs = payoffs.concat();
        distinct_payoffs.sort_by(f64::total_cmp);
        distinct_payoffs.dedup();
        let integer_span = match distinct_payoffs.iter().all(|payoff| payoff.fract() == 0.0) {
            true => distinct_payoffs[distinct_payoffs.len() - 1] - distinct_payoffs[0],
            false => f64::INFINITY,
        };
        let test_value_count = if self.use_published_variant { self.scenario_count } else { 1 };
        let test_state_count =
            count_distinct_totals(self.max_tests, test_value_count, f64::INFINITY);
        let deployment_state_count =
            count_distinct_totals(self.max_deployments, distinct_payoffs.len(), integer_span);
        let decisions_per_state = if self.use_published_variant { 1 } else { self.scenario_count };
        decisions_per_state as f64 * (test_state_count + deployment_state_count)
    }
}

impl Family for Simulation {
    fn count_nodes(&self, _: &MemoryLimit, _: &SolveContext) -> Result<f64> {
        self.validate()?;
        // Both actions continue a deployment. In a test, the bad action leads to a leaf.
        let compute_deployment_size = |subtree_size| 1.0 + 2.0 * subtree_size;
        let compute_test_size = |subtree_size| 2.0 + subtree_size;
        let redeployment_sizes =
            self.compute_phase_sizes(self.max_deployments - 1, 1.0, compute_deployment_size);
        let deployment_phase_size =
            1.0 + redeployment_sizes.into_iter().map(compute_deployment_size).sum::<f64>();
        Ok(self.compute_phase_sizes(self.max_tests, deployment_phase_size, compute_test_size)[0])
    }

    fn generate_problem(
        &self,
        memory_limit: &MemoryLimit,
        context: &SolveContext,
    ) -> Result<Problem> {
        memory_limit.check_unrolled_size(self.count_nodes(memory_limit, context)?)?;
        let mut labels = Labels::with_title("Simulation");
        let decision_action_set = labels.add_action_set(["good", "bad"]);
        let mut rng = Rng::new(self.seed);
        let mut payoffs = Vec::new();
        for scenario in 0..self.scenario_count {
            labels.add_infoset(format!("scenario{scenario}"), decision_action_set);
            payoffs.push(
                [&self.good_payoffs, &self.bad_payoffs]
                    .map(|action_payoffs| action_payoffs.sample_payoff(scenario, &mut rng)),
            );
        }
        let decision_count = self.estimate_decision_count(&payoffs);
        memory_limit.check_graph_size("about", decision_count, 3.0 * decision_count)?;
        let mut add_action_set = |prefix: &str, min_scenario: usize, exit_label: Option<&str>| {
            let scenario_labels =
                (min_scenario..self.scenario_count).map(|scenario| format!("{prefix} {scenario}"));
            labels.add_action_set(scenario_labels.chain(exit_label.map(String::from)))
        };
        let first_deployment_action_set = add_action_set("deploy", 0, None);
        let test_action_sets = (0..self.scenario_count)
            .map(|min_scenario| add_action_set("test", min_scenario, Some("tests end")))
            .collect();
        let redeployment_action_sets = (0..self.scenario_count)
            .map(|min_scenario| add_action_set("deploy", min_scenario, Some("exit")))
            .collect();
        let mut system = SimulationSystem {
            parameters: self,
            payoffs,
            first_deployment_action_set,
            test_action_sets,
            redeployment_action_sets,
        };
        let root = system.continue_phase(PhaseState::new(Phase::Test)).successor;
        let builder = explore(&mut system, root, labels, memory_limit, context)?;
        builder.finish(context).map(Problem::Graph)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Phase {
    Test,
    Deployment,
}

/// A sufficient statistic of the history. Floats are stored as bits, so that the struct is
/// hashable.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct PhaseState {
    phase: Phase,
    /// The number of scenarios sampled in this phase.
    round_count: u32,
    /// In the published variant, the latest scenario of this phase. Otherwise 0.
    min_scenario: u32,
    /// In the published variant, the number of consecutive rounds with `min_scenario`.
    repeat_count: u32,
    /// In the published variant, the multinomial coefficient of this phase's scenarios.
    ordering_count_bits: u64,
    /// The sum of the deployment payoffs so far.
    payoff_bits: u64,
}

impl PhaseState {
    fn new(phase: Phase) -> Self {
        Self {
            phase,
            round_count: 0,
            min_scenario: 0,
            repeat_count: 0,
            ordering_count_bits: 1f64.to_bits(),
            payoff_bits: 0,
        }
    }

    fn with_scenario(self, scenario: u32, use_published_variant: bool) -> Self {
        let round_count = self.round_count + 1;
        if !use_published_variant {
            return Self { round_count, ..self };
        }
        let repeat_count = if scenario == self.min_scenario { self.repeat_count + 1 } else { 1 };
        let ordering_count = f64::from_bits(self.ordering_count_bits) * f64::from(round_count)
            / f64::from(repeat_count);
        Self {
            round_count,
            min_scenario: scenario,
            repeat_count,
            ordering_count_bits: ordering_count.to_bits(),
            ..self
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum State {
    Chance(PhaseState),
    /// Each scenario is the infoset with the same index.
    Decision {
        phase_state: PhaseState,
        scenario: InfosetId,
    },
}

struct SimulationSystem<'a> {
    parameters: &'a Simulation,
    /// For each scenario, the deployment payoffs of the good and the bad action.
    payoffs: Vec<[f64; 2]>,
    first_deployment_action_set: ActionSetId,
    /// The action set of a chance node in the test phase, for each minimum scenario index.
    test_action_sets: Vec<ActionSetId>,
    /// The action set of a chance node after a deployment, for each minimum scenario index.
    redeployment_action_sets: Vec<ActionSetId>,
}

impl SimulationSystem<'_> {
    /// Returns the transition that ends the phase. Its factor is the phase's ordering count.
    fn exit_phase(&self, phase_state: PhaseState) -> Transition<State> {
        let successor = match phase_state.phase {
            Phase::Test => Successor::State(State::Chance(PhaseState::new(Phase::Deployment))),
            Phase::Deployment => Successor::Terminal(f64::from_bits(phase_state.payoff_bits)),
        };
        Transition { factor: f64::from_bits(phase_state.ordering_count_bits), ..successor.into() }
    }

    /// Returns the transition to the phase's next round, or out of the phase after its last round.
    fn continue_phase(&self, phase_state: PhaseState) -> Transition<State> {
        let max_round_count = match phase_state.phase {
            Phase::Test => self.parameters.max_tests,
            Phase::Deployment => self.parameters.max_deployments,
        };
        match phase_state.round_count as usize == max_round_count {
            true => self.exit_phase(phase_state),
            false => Successor::State(State::Chance(phase_state)).into(),
        }
    }

    /// Appends the transitions of a chance node, and returns its action set.
    fn expand_chance_node(
        &self,
        phase_state: PhaseState,
        transitions: &mut Vec<Transition<State>>,
    ) -> ActionSetId {
        let parameters = self.parameters;
        let PhaseState { phase, round_count, min_scenario, .. } = phase_state;
        let is_first_deployment = phase == Phase::Deployment && round_count == 0;
        let continue_probability = match phase {
            Phase::Test => parameters.test_probability,
            Phase::Deployment if is_first_deployment => 1.0,
            Phase::Deployment => parameters.redeploy_probability,
        };
        let probability = continue_probability / parameters.scenario_count as f64;
        transitions.extend((min_scenario..parameters.scenario_count as u32).map(|scenario| {
            let state = State::Decision {
                phase_state: phase_state.with_scenario(scenario, parameters.use_published_variant),
                scenario: InfosetId(scenario),
            };
            Transition { probability, ..Successor::State(state).into() }
        }));
        if is_first_deployment {
            return self.first_deployment_action_set;
        }
        let exit_probability = (1.0 - probability * transitions.len() as f64).max(0.0);
        transitions
            .push(Transition { probability: exit_probability, ..self.exit_phase(phase_state) });
        match phase {
            Phase::Test => self.test_action_sets[min_scenario as usize],
            Phase::Deployment => self.redeployment_action_sets[min_scenario as usize],
        }
    }
}

impl TransitionSystem for SimulationSystem<'_> {
    type State = State;

    fn expand(
        &mut self,
        state: State,
        _: &mut Labels,
        transitions: &mut Vec<Transition<State>>,
    ) -> Result<NodeKind> {
        let (phase_state, scenario) = match state {
            State::Chance(phase_state) => {
                return Ok(NodeKind::Chance(self.expand_chance_node(phase_state, transitions)));
            }
            State::Decision { phase_state, scenario } => (phase_state, scenario),
        };
        transitions.extend(match phase_state.phase {
            Phase::Test => [
                self.continue_phase(phase_state),
                Successor::Terminal(self.parameters.screening_payoff).into(),
            ],
            Phase::Deployment => self.payoffs[scenario.index()].map(|reward| {
                let payoff_bits = (f64::from_bits(phase_state.payoff_bits) + reward).to_bits();
                self.continue_phase(PhaseState { payoff_bits, ..phase_state })
            }),
        });
        Ok(NodeKind::Decision(scenario))
    }
}
