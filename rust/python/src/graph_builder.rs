//! Builds a graph from the nodes that Python code adds one at a time.

use irrs_core::model::graph::{self, Branch, InstantiatedTemplate, NodeKind, Target};
use irrs_core::model::infosets::{ActionSetId, Infoset, InfosetId, Labels};
use irrs_core::model::rewards::{
    MultiRewardModel, Objective, Payoffs, ProblemWithPayoffs, RewardEntry,
};
use irrs_core::runtime::memory_limit::MemoryLimit;
use pyo3::prelude::*;
use pyo3::types::PyFloat;

use crate::problem::Problem;
use crate::worker_pool::{ProgressCallback, run_job};

/// An edge's reward and target.
type EdgeRecord = (f64, EdgeTarget);

#[derive(FromPyObject)]
pub struct PayoffSpec {
    names: Vec<String>,
    /// `None` if the objective is ambiguous.
    weights: Option<Vec<f64>>,
    /// Whether payoff 0 of the keys, which takes plain numbers, is among `names`.
    has_unnamed: bool,
}

/// A float is a terminal payoff, an integer `k >= 0` is node `k`, and `~k` is state `k`.
pub enum EdgeTarget {
    Index(i64),
    Terminal(f64),
}

impl FromPyObject<'_, '_> for EdgeTarget {
    type Error = PyErr;

    // Deriving this would build an exception for every terminal payoff.
    fn extract(object: Borrowed<PyAny>) -> PyResult<Self> {
        match object.is_instance_of::<PyFloat>() {
            true => object.extract().map(Self::Terminal),
            false => object.extract().map(Self::Index),
        }
    }
}

fn convert_edge((reward, target): EdgeRecord, probability: f64) -> Branch {
    let target = match target {
        EdgeTarget::Terminal(payoff) => Target::Terminal(payoff),
        EdgeTarget::Index(node @ 0..) => Target::Node(node as u32),
        EdgeTarget::Index(state) => Target::State(!state as u32),
    };
    Branch { target, probability, reward }
}

#[pyclass(module = "irrs._core")]
pub struct GraphBuilder(graph::Template);

#[pymethods]
impl GraphBuilder {
    #[new]
    fn new(title: String) -> Self {
        let mut template = graph::Template::default();
        template.labels = Labels::with_title(title);
        Self(template)
    }

    fn add_action_set(&mut self, labels: Vec<String>) -> u32 {
        self.0.labels.add_action_set(labels).0
    }

    fn add_agent(&mut self, name: String) {
        self.0.labels.agents.push(name.into());
    }

    fn add_infoset(&mut self, name: String, action_set: u32, agent: u32) -> u32 {
        self.0
            .labels
            .push_infoset(Infoset { name, action_set: ActionSetId(action_set), agent, view: None })
            .0
    }

    /// Keeps the indices of the infosets that have been added so far.
    fn freeze_infoset_order(&mut self) {
        self.0.declared_infoset_count = self.0.labels.infosets.len();
    }

    /// Treats the infosets as a POMDP's observations. With `is_cost`, the utility is a negated
    /// cost.
    fn mark_as_pomdp(&mut self, is_cost: bool) {
        self.0.pomdp_is_cost = Some(is_cost);
    }

    /// Adds the step to each infoset's name if there is a horizon.
    fn show_step(&mut self) {
        self.0.has_step_in_names = true;
    }

    /// Names the model's state of the nodes that have been added since the last call.
    fn set_state_name(&mut self, name: Option<&str>) {
        self.0.set_state_name(name.map(Into::into));
    }

    fn add_decision(&mut self, infoset: u32, edges: Vec<EdgeRecord>) -> u32 {
        let branches = edges.into_iter().map(|edge| convert_edge(edge, 1.0));
        self.0.add_node(NodeKind::Decision(InfosetId(infoset)), branches)
    }

    fn add_chance(
        &mut self,
        action_set: u32,
        edges: Vec<EdgeRecord>,
        probabilities: Vec<f64>,
    ) -> u32 {
        let branches = edges
            .into_iter()
            .zip(probabilities)
            .map(|(edge, probability)| convert_edge(edge, probability));
        self.0.add_node(NodeKind::Chance(ActionSetId(action_set)), branches)
    }

    fn add_state(&mut self, entry_edge: EdgeRecord) {
        self.0.add_state(convert_edge(entry_edge, 1.0));
    }

    /// Returns the key that represents this reward vector on an edge. Payoff 0 takes unnamed
    /// rewards.
    fn intern_rewards(&mut self, rewards: Vec<(u32, f64)>) -> f64 {
        self.0.intern_rewards(
            rewards.into_iter().map(|(payoff, amount)| RewardEntry { payoff, amount }),
        )
    }

    fn finish(
        &mut self,
        horizon: Option<u64>,
        discount: f64,
        payoffs: PayoffSpec,
        max_nodes: Option<u64>,
        progress: &ProgressCallback,
    ) -> PyResult<Problem> {
        let PayoffSpec { names, weights, has_unnamed } = payoffs;
        let template = std::mem::take(&mut self.0);
        let source = run_job(progress, |context| {
            let memory_limit = MemoryLimit::new(max_nodes);
            let InstantiatedTemplate { graph, reward_table } =
                template.finish(horizon, discount, &memory_limit, context)?;
            let problem = match graph.labels().controller_info {
                Some(_) => irrs_core::Problem::Graph(graph),
                None => irrs_core::Problem::from_graph(graph, &memory_limit, context)?,
            };
            let Some(mut table) = reward_table else {
                return Ok(ProblemWithPayoffs { problem, payoffs: Payoffs::single(&names[0]) });
            };
            if !has_unnamed {
                table.drop_first_payoff();
            }
            let objective =
                if weights.is_some() { Objective::Default } else { Objective::Inferred };
            let weights = weights.unwrap_or_else(|| vec![0.0; names.len()]);
            let ProblemWithPayoffs { problem, payoffs } = Payoffs::from_multi_reward(
                MultiRewardModel::new(problem, table),
                names,
                weights,
                context,
            )?;
            Ok(ProblemWithPayoffs { problem, payoffs: Payoffs { objective, ..payoffs } })
        })?;
        Ok(Problem::with_payoffs(source, max_nodes))
    }
}
