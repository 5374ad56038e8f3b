//! A problem, with its circuit compiled on first use.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use irrs_core::api::SolveRequest;
use irrs_core::evaluation;
use irrs_core::evaluation::{Circuit, CompileOptions};
use irrs_core::io;
use irrs_core::io::ProblemRef;
use irrs_core::model::graph::Graph;
use irrs_core::model::infosets::{InfosetId, Label, format_action};
use irrs_core::model::rewards::{Objective, Payoffs, ProblemWithPayoffs};
use irrs_core::model::tree::{Node, Recall, Step};
use irrs_core::numerics::layout::ValueAndGradient;
use irrs_core::runtime::memory_limit::MemoryLimit;
use irrs_core::{AdversarySpec, SolveContext};
use numpy::{PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::error::{convert_error, make_argument_error};
use crate::worker_pool::{
    ProgressCallback, get_default_thread_count, run_build_job, run_job, run_parallel_job,
};

pub type Vector<'py, T = f64> = Bound<'py, PyArray1<T>>;
/// One step of a history: the index of its infoset, or `None` at a chance node, and its action's label.
pub type LabelledStep = (Option<u32>, String);

/// Two histories that end in one infoset although the agent acted differently in them.
#[derive(IntoPyObject)]
struct Witness {
    infoset: u32,
    histories: [Vec<LabelledStep>; 2],
}

#[derive(IntoPyObject)]
struct RecallInfo {
    kind: &'static str,
    /// `None` if recall is perfect.
    witness: Option<Witness>,
}

#[derive(IntoPyObject)]
struct NodeInfo {
    /// `Some` at a decision node.
    infoset: Option<u32>,
    /// `Some` at a leaf.
    payoff: Option<f64>,
    actions: Vec<String>,
    /// Empty except at a chance node.
    probabilities: Vec<f64>,
}

#[derive(IntoPyObject)]
struct ControllerInfo {
    /// The number of agents of a POMDP, or 0 if another kind of problem was given memory.
    pomdp_agent_count: u32,
    horizon: Option<u32>,
    /// `None` if the agents recall all observations.
    state_count: Option<u32>,
    /// Whether the utility is a negated cost.
    is_cost: bool,
}

#[derive(IntoPyObject)]
struct TreeStatistics {
    decision_count: f64,
    chance_count: f64,
    leaf_count: f64,
    depth: f64,
}

/// The agent's action sequences. Each extends its parent by one action.
#[derive(IntoPyObject)]
struct Sequences<'py> {
    parents: Vector<'py, u32>,
    actions: Vector<'py, u32>,
    coefficients: Vector<'py>,
}

#[derive(IntoPyObject)]
struct Evaluation<'py> {
    value: f64,
    gradient: Vector<'py>,
    gap: f64,
}

#[derive(IntoPyObject)]
struct BatchEvaluation<'py> {
    values: Vector<'py>,
    /// The concatenated gradients.
    gradients: Vector<'py>,
}

#[derive(IntoPyObject)]
struct GradientResult<'py> {
    value: f64,
    gradient: Vector<'py>,
}

#[pyclass(frozen, module = "irrs._core")]
pub struct Problem {
    /// Problems that differ only in their adversary or constraints share `model` and `circuit`.
    pub model: Arc<irrs_core::Problem>,
    pub adversary_spec: AdversarySpec,
    pub payoffs: Payoffs,
    /// The user's limit on the number of tree nodes, which also applies to unrolling.
    #[pyo3(get)]
    pub max_nodes: Option<u64>,
    circuit: Arc<OnceLock<Circuit>>,
}

fn format_actions(action_set: &[Label]) -> Vec<String> {
    (0..action_set.len()).map(|action| format_action(action_set, action)).collect()
}

fn get_infoset_index(node: Node) -> Option<u32> {
    if let Node::Decision(infoset) = node { Some(infoset.0) } else { None }
}

impl Problem {
    pub fn new(model: irrs_core::Problem, max_nodes: Option<u64>) -> Self {
        Self {
            model: model.into(),
            adversary_spec: AdversarySpec::default(),
            payoffs: Payoffs::default(),
            max_nodes,
            circuit: Arc::default(),
        }
    }

    pub fn with_payoffs(source: ProblemWithPayoffs, max_nodes: Option<u64>) -> Self {
        Self { payoffs: source.payoffs, ..Self::new(source.problem, max_nodes) }
    }

    /// Returns the problem with the same model and circuit, and another adversary and payoffs.
    pub fn with_specification(&self, adversary_spec: AdversarySpec, payoffs: Payoffs) -> Self {
        let (model, circuit) = (self.model.clone(), self.circuit.clone());
        Self { model, adversary_spec, payoffs, max_nodes: self.max_nodes, circuit }
    }

    pub fn from_loaded(loaded: io::LoadedProblem, max_nodes: Option<u64>) -> Self {
        Self {
            adversary_spec: loaded.adversary_spec,
            payoffs: loaded.payoffs,
            ..Self::new(loaded.problem, max_nodes)
        }
    }

    /// Returns the problem with the same agents, payoffs and adversary, and a transformed graph.
    /// `transform_graph` may copy rewards, but must not compute with them.
    pub fn transform(
        &self,
        progress: &ProgressCallback,
        transform_graph: impl FnOnce(&Graph, &SolveContext) -> irrs_core::Result<irrs_core::Problem>
        + Send,
    ) -> PyResult<Self> {
        let source = run_job(progress, |context| {
            self.payoffs.transform(
                &self.model,
                |model| transform_graph(&*model.to_graph(context)?, context),
                context,
            )
        })?;
        Ok(self.with_model(source))
    }

    /// Returns the problem with the same adversary and the model of `source`, which has the same agents.
    pub fn with_model(&self, source: ProblemWithPayoffs) -> Self {
        Self { adversary_spec: self.adversary_spec, ..Self::with_payoffs(source, self.max_nodes) }
    }

    /// Returns the model whose rewards index all payoffs, or `model` if there is only one payoff.
    pub fn multi_reward_model(&self) -> &irrs_core::Problem {
        self.payoffs
            .multi_reward
            .as_ref()
            .map_or(&self.model, |multi_reward| &multi_reward.indexed_problem)
    }

    fn as_problem_ref(&self) -> ProblemRef<'_> {
        ProblemRef {
            problem: &self.model,
            adversary_spec: self.adversary_spec,
            payoffs: &self.payoffs,
        }
    }

    pub fn as_request(&self) -> SolveRequest<'_> {
        SolveRequest {
            problem: &self.model,
            adversary_spec: self.adversary_spec,
            payoffs: Some(&self.payoffs),
            circuit: &self.circuit,
        }
    }

    pub fn get_or_compile_circuit(&self, progress: &ProgressCallback) -> PyResult<&Circuit> {
        if let Some(circuit) = self.circuit.get() {
            return Ok(circuit);
        }
        let compiled = run_build_job(progress, |context| {
            Circuit::compile(&self.model, CompileOptions::default(), context)
        })?;
        Ok(self.circuit.get_or_init(|| compiled))
    }

    pub fn label_step(&self, step: Step) -> LabelledStep {
        (
            get_infoset_index(step.node),
            format_action(step.node.actions(self.model.labels()), step.action),
        )
    }

    pub fn copy_strategy(&self, x: &PyReadonlyArray1<f64>) -> PyResult<Vec<f64>> {
        let x = x.as_array().to_vec();
        let action_count = self.num_actions();
        if x.len() != action_count {
            return Err(make_argument_error(
                "x",
                format!("must have {action_count} entries, not {}", x.len()),
            ));
        }
        Ok(x)
    }
}

#[pymethods]
impl Problem {
    #[getter]
    fn title(&self) -> &str {
        &self.model.labels().title
    }

    #[getter]
    fn adversary(&self) -> Option<u32> {
        self.adversary_spec.adversary
    }

    #[getter]
    fn adversary_recall(&self) -> Option<bool> {
        self.adversary_spec.recall
    }

    /// The caller has checked that the agent exists, and that there are no cycles if it is given `recall`.
    fn against(&self, adversary: Option<u32>, recall: Option<bool>) -> Self {
        self.with_specification(AdversarySpec { adversary, recall }, self.payoffs.clone())
    }

    /// Returns the problem that asks for the trade-off between its utility and this payoff.
    fn with_second_objective(&self, payoff_index: u32) -> Self {
        let objective = Objective::Tradeoff(payoff_index);
        self.with_specification(self.adversary_spec, Payoffs { objective, ..self.payoffs.clone() })
    }

    fn has_perfect_recall(&self, agent: u32, progress: &ProgressCallback) -> PyResult<bool> {
        run_job(progress, |context| {
            self.model.to_graph(context)?.has_perfect_recall(agent, context)
        })
    }

    /// Returns `false` if perfect recall provably does not improve the best response of `agent`.
    fn can_recall_help(
        &self,
        agent: u32,
        team_has_memory: bool,
        progress: &ProgressCallback,
    ) -> PyResult<bool> {
        run_job(progress, |context| {
            self.model.to_graph(context)?.can_recall_help(agent, team_has_memory, context)
        })
    }

    /// Returns for each infoset of `agent` the index of that agent's previous action, or `None` if the
    /// agent has imperfect recall.
    fn find_parent_actions(
        &self,
        agent: u32,
        progress: &ProgressCallback,
    ) -> PyResult<Option<Vec<Option<usize>>>> {
        let infosets = &self.model.labels().infosets;
        let is_owned = |infoset: &InfosetId| infosets[infoset.index()].agent == agent;
        run_job(progress, |context| {
            self.model.to_graph(context)?.find_parent_actions_among(&is_owned, context)
        })
    }

    /// Returns whether the belief at each decision of the team is independent of the history.
    fn is_team_markov(&self, adversary: u32, progress: &ProgressCallback) -> PyResult<bool> {
        run_job(progress, |context| {
            self.model.to_graph(context)?.is_team_markov(adversary, context)
        })
    }

    /// Returns whether the two problems have the same model in memory.
    fn shares_model(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.model, &other.model)
    }

    #[getter]
    fn num_nodes(&self) -> f64 {
        self.model.num_nodes()
    }

    #[getter]
    fn stored_nodes(&self) -> usize {
        self.model.stored_node_count()
    }

    #[getter]
    fn has_cycles(&self) -> bool {
        self.model.has_cycles()
    }

    #[getter]
    fn num_actions(&self) -> usize {
        self.model.layout().num_actions()
    }

    /// Returns `None` unless the problem's strategies are controllers.
    #[getter]
    fn controller_info(&self) -> Option<ControllerInfo> {
        let info = self.model.labels().controller_info?;
        Some(ControllerInfo {
            pomdp_agent_count: info.pomdp_agent_count,
            horizon: info.horizon,
            state_count: info.memory.state_count(),
            is_cost: info.is_cost,
        })
    }

    /// Returns the expected number of visits to each infoset.
    fn compute_visits<'py>(
        &self,
        x: PyReadonlyArray1<f64>,
        progress: &ProgressCallback<'py>,
    ) -> PyResult<Vector<'py>> {
        let x = self.copy_strategy(&x)?;
        Ok(PyArray1::from_vec(
            progress.py(),
            run_job(progress, |context| self.model.compute_visits(&x, context))?,
        ))
    }

    /// Returns each action's mean value over the visits to its infoset, or NaN if there are none.
    /// It is meant for problems with cycles.
    fn compute_action_values<'py>(
        &self,
        x: PyReadonlyArray1<f64>,
        progress: &ProgressCallback<'py>,
    ) -> PyResult<Vector<'py>> {
        let x = self.copy_strategy(&x)?;
        let values = run_job(progress, |context| {
            self.model.to_graph(context)?.compute_action_values(&x, context)
        })?;
        Ok(PyArray1::from_vec(progress.py(), values))
    }

    /// Returns the number of actions of each infoset.
    fn count_actions<'py>(&self, py: Python<'py>) -> Vector<'py, i64> {
        PyArray1::from_iter(py, self.model.layout().ranges().map(|range| range.len() as i64))
    }

    /// Returns the agents' names, or nothing if the only agent has no name.
    #[getter]
    fn agents(&self) -> Vec<&str> {
        self.model.labels().agents.iter().map(|agent| &**agent).collect()
    }

    /// Returns the step and the observation of each infoset, if the strategies are controllers.
    fn list_observations(&self) -> Vec<(u32, &str)> {
        let views = self.model.labels().infosets.iter().filter_map(|infoset| infoset.view.as_ref());
        views.map(|view| (view.step, &*view.observation)).collect()
    }

    /// Returns each infoset's name, and the indices of its action set and its agent.
    fn list_infosets(&self) -> Vec<(&str, u32, u32)> {
        let infosets = self.model.labels().infosets.iter();
        infosets.map(|infoset| (&*infoset.name, infoset.action_set.0, infoset.agent)).collect()
    }

    /// Returns the action labels of each action set.
    fn list_action_sets(&self) -> Vec<Vec<String>> {
        self.model
            .labels()
            .action_sets
            .iter()
            .map(|action_set| format_actions(action_set))
            .collect()
    }

    fn compute_fingerprint(&self, progress: &ProgressCallback) -> PyResult<String> {
        run_job(progress, |context| self.model.compute_fingerprint(context))
    }

    /// Returns the minimum and the maximum payoff.
    fn compute_payoff_range(&self, py: Python) -> (f64, f64) {
        py.detach(|| self.model.payoff_range())
    }

    fn compute_statistics(&self, progress: &ProgressCallback) -> PyResult<TreeStatistics> {
        let statistics = run_job(progress, |context| self.model.compute_statistics(context))?;
        Ok(TreeStatistics {
            decision_count: statistics.decision_count,
            chance_count: statistics.chance_count,
            leaf_count: statistics.leaf_count,
            depth: statistics.depth,
        })
    }

    fn classify_recall(&self, progress: &ProgressCallback) -> PyResult<RecallInfo> {
        let (kind, witness) =
            match run_job(progress, |context| self.model.classify_recall(context))? {
                Recall::Perfect => return Ok(RecallInfo { kind: "perfect", witness: None }),
                Recall::Imperfect(witness) => ("imperfect", witness),
                Recall::Absentminded(witness) => ("absentminded", witness),
            };
        let histories = witness
            .histories
            .map(|steps| steps.into_iter().map(|step| self.label_step(step)).collect());
        Ok(RecallInfo { kind, witness: Some(Witness { infoset: witness.infoset.0, histories }) })
    }

    /// Returns at most `max_count` nodes of the tree down to `max_depth`, in preorder.
    fn collect_top_nodes(
        &self,
        max_count: usize,
        max_depth: usize,
        progress: &ProgressCallback,
    ) -> PyResult<Vec<NodeInfo>> {
        let describe_node = |node: Node| {
            let actions = format_actions(node.actions(self.model.labels()));
            let payoff = if let Node::Leaf(payoff) = node { Some(payoff) } else { None };
            let probabilities = if let Node::Chance(_, probabilities) = node {
                probabilities.to_vec()
            } else {
                Vec::new()
            };
            NodeInfo { infoset: get_infoset_index(node), payoff, actions, probabilities }
        };
        Ok(run_job(progress, |context| {
            self.model.collect_top_nodes(max_count, max_depth, context)
        })?
        .into_iter()
        .map(describe_node)
        .collect())
    }

    /// Returns the reward of the last edge on the path from the root that takes these actions. For the
    /// empty path it is the reward before the root. The caller has checked that the path exists.
    fn get_edge_reward(&self, actions: Vec<usize>) -> f64 {
        let irrs_core::Problem::Graph(graph) = &*self.model else { return 0.0 };
        let (mut node, mut reward) = (Graph::ROOT, graph.arrays().start_reward);
        for action in actions {
            let edge = graph.edge(node, action);
            (node, reward) = (edge.child, edge.reward);
        }
        reward
    }

    fn compute_sequences<'py>(&self, progress: &ProgressCallback<'py>) -> PyResult<Sequences<'py>> {
        let py = progress.py();
        let sequences = run_job(progress, |context| {
            self.model
                .to_tree("a polynomial", &MemoryLimit::new(self.max_nodes), context)?
                .compute_sequences(context)
        })?;
        let parents = PyArray1::from_vec(py, sequences.parents);
        let actions = PyArray1::from_vec(py, sequences.actions);
        Ok(Sequences {
            parents,
            actions,
            coefficients: PyArray1::from_vec(py, sequences.coefficients),
        })
    }

    /// Compiles the circuit unless it is cached, and returns its number of coefficients.
    fn compile(&self, progress: &ProgressCallback) -> PyResult<usize> {
        Ok(self.get_or_compile_circuit(progress)?.size())
    }

    fn is_fully_observed(&self, progress: &ProgressCallback) -> PyResult<bool> {
        run_job(progress, |context| evaluation::is_fully_observable(&self.model, context))
    }

    /// Returns whether some costs are orders of magnitude larger than all other rewards.
    fn has_penalties(&self, progress: &ProgressCallback) -> PyResult<bool> {
        Ok(self.get_or_compile_circuit(progress)?.has_big_m_costs())
    }

    fn sample_strategy<'py>(&self, py: Python<'py>, seed: u64) -> Vector<'py> {
        PyArray1::from_vec(py, self.model.layout().sample_strategy(seed))
    }

    fn evaluate<'py>(
        &self,
        x: PyReadonlyArray1<f64>,
        progress: &ProgressCallback<'py>,
    ) -> PyResult<Evaluation<'py>> {
        let py = progress.py();
        let circuit = self.get_or_compile_circuit(progress)?;
        let x = self.copy_strategy(&x)?;
        let evaluate = |context: &SolveContext| circuit.compute_value_and_gradient(&x, context);
        let ValueAndGradient { value, gradient } =
            match circuit.is_parallel() || circuit.is_expensive() {
                true => run_parallel_job(progress, get_default_thread_count(), evaluate)?,
                false => py.detach(|| evaluate(&SolveContext::default())).map_err(convert_error)?,
            };
        let gap = circuit.layout().compute_gap(&x, value, &gradient);
        Ok(Evaluation { value, gradient: PyArray1::from_vec(py, gradient), gap })
    }

    /// Evaluates each row of `xs`, which is in C order.
    fn evaluate_many<'py>(
        &self,
        xs: PyReadonlyArray2<f64>,
        progress: &ProgressCallback<'py>,
    ) -> PyResult<BatchEvaluation<'py>> {
        let circuit = self.get_or_compile_circuit(progress)?;
        let row_count = xs.shape()[0];
        if xs.shape()[1] != self.num_actions() {
            return Err(make_argument_error(
                "x",
                format!("each row must have {} entries", self.num_actions()),
            ));
        }
        let xs = xs.as_slice()?;
        let irrs_core::evaluation::BatchEvaluation { values, gradients } =
            run_parallel_job(progress, get_default_thread_count(), |context| {
                circuit.evaluate_many(xs, row_count, context)
            })?;
        Ok(BatchEvaluation {
            values: PyArray1::from_vec(progress.py(), values),
            gradients: PyArray1::from_vec(progress.py(), gradients),
        })
    }

    /// Returns the content of the problem's .npz file.
    fn to_archive<'py>(&self, progress: &ProgressCallback<'py>) -> PyResult<Bound<'py, PyBytes>> {
        Ok(PyBytes::new(
            progress.py(),
            &run_job(progress, |context| io::to_archive(self.as_problem_ref(), context))?,
        ))
    }

    /// Returns the problem unrolled into a tree, with its objective as the only payoff.
    fn to_tree(&self, progress: &ProgressCallback) -> PyResult<Self> {
        let tree = run_job(progress, |context| {
            Ok(self
                .model
                .to_tree("unrolling", &MemoryLimit::new(self.max_nodes), context)?
                .into_owned())
        })?;
        Ok(Self::new(irrs_core::Problem::Tree(tree), self.max_nodes))
    }

    /// Evaluates `x` by a scalar traversal of the tree or graph, without the circuit.
    fn compute_reference_gradient<'py>(
        &self,
        py: Python<'py>,
        x: PyReadonlyArray1<f64>,
    ) -> PyResult<GradientResult<'py>> {
        let x = self.copy_strategy(&x)?;
        let ValueAndGradient { value, gradient } =
            py.detach(|| self.model.compute_reference_gradient(&x)).map_err(convert_error)?;
        Ok(GradientResult { value, gradient: PyArray1::from_vec(py, gradient) })
    }

    fn save(&self, path: PathBuf, progress: &ProgressCallback) -> PyResult<()> {
        run_job(progress, |context| {
            io::save_problem(
                self.as_problem_ref(),
                &path,
                &MemoryLimit::new(self.max_nodes),
                context,
            )
        })
    }
}
