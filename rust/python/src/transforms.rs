//! Problems that are derived from other problems.

use irrs_core::model::infosets::{ActionSetId, Infoset, InfosetId, Labels};
use irrs_core::model::rewards::combine_payoffs;
use irrs_core::model::transforms::{self, ComponentProblem};
use irrs_core::runtime::memory_limit::MemoryLimit;
use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use crate::problem::Problem;
use crate::worker_pool::{ProgressCallback, run_job};

/// Returns the problem in which chance plays `x` at each infoset for which `is_fixed` is true.
#[pyfunction]
pub fn fix_infosets(
    problem: &Problem,
    x: PyReadonlyArray1<f64>,
    is_fixed: Vec<bool>,
    progress: &ProgressCallback,
) -> PyResult<Problem> {
    let x = problem.copy_strategy(&x)?;
    problem.transform(progress, |graph, context| graph.fix_infosets(&x, &is_fixed, false, context))
}

/// The fields of a [`ComponentProblem`], as a `dict`.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Component {
    problem: Py<Problem>,
    infosets: Vec<u32>,
    action_orders: Vec<u32>,
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct CombinedLabels {
    title: String,
    agents: Vec<String>,
    action_sets: Vec<Vec<String>>,
    /// For each infoset, its name and the indices of its action set and its agent.
    infosets: Vec<(String, u32, u32)>,
}

impl From<CombinedLabels> for Labels {
    fn from(combined: CombinedLabels) -> Self {
        let mut labels = Self::with_title(combined.title);
        labels.agents = combined.agents.into_iter().map(Into::into).collect();
        for action_set in combined.action_sets {
            labels.add_action_set(action_set);
        }
        for (name, action_set, agent) in combined.infosets {
            labels.push_infoset(Infoset {
                name,
                action_set: ActionSetId(action_set),
                agent,
                view: None,
            });
        }
        labels
    }
}

/// Returns the union of `components`, among which `selector_infoset` chooses at the root. The caller
/// has checked that their indices fit `labels`.
#[pyfunction]
pub fn combine_problems(
    components: Vec<Component>,
    labels: CombinedLabels,
    selector_infoset: Option<u32>,
    progress: &ProgressCallback,
) -> PyResult<Problem> {
    let labels = Labels::from(labels);
    let problems: Vec<_> = components.iter().map(|component| component.problem.get()).collect();
    let max_nodes = problems
        .first()
        .and_then(|problem| problem.max_nodes)
        .filter(|_| selector_infoset.is_none());
    let source = run_job(progress, |context| {
        let combine_models = |models: &[&irrs_core::Problem]| {
            let graphs = models
                .iter()
                .map(|model| model.to_graph(context))
                .collect::<Result<Vec<_>, _>>()?;
            let components: Vec<_> = graphs
                .iter()
                .zip(&components)
                .map(|(graph, Component { infosets, action_orders, .. })| ComponentProblem {
                    graph,
                    infosets,
                    action_orders,
                })
                .collect();
            transforms::combine(&components, labels, selector_infoset.map(InfosetId), context)
        };
        let models: Vec<_> =
            problems.iter().map(|problem| (&*problem.model, &problem.payoffs)).collect();
        combine_payoffs(&models, combine_models, context)
    })?;
    Ok(Problem::with_payoffs(source, max_nodes))
}

#[pyfunction]
pub fn with_recall(
    problem: &Problem,
    agent: Option<u32>,
    progress: &ProgressCallback,
) -> PyResult<Problem> {
    problem.transform(progress, |graph, context| match agent {
        Some(agent) => graph.with_recall_of(agent, context),
        None => graph.with_recall(problem.adversary_spec, context),
    })
}

#[pyfunction]
pub fn with_memory(
    problem: &Problem,
    state_count: u32,
    progress: &ProgressCallback,
) -> PyResult<Problem> {
    problem.transform(progress, |graph, context| {
        let memory_limit = &MemoryLimit::new(problem.max_nodes);
        graph
            .with_memory(state_count, problem.adversary_spec, memory_limit, context)
            .map(irrs_core::Problem::Graph)
    })
}

#[pyfunction]
pub fn without_memory(problem: &Problem, progress: &ProgressCallback) -> PyResult<Problem> {
    problem.transform(progress, |graph, context| {
        graph.without_memory(context).map(irrs_core::Problem::Graph)
    })
}

/// Removes the step from the observations of `problem`, which must have no memory states.
#[pyfunction]
pub fn without_clock(problem: &Problem, progress: &ProgressCallback) -> PyResult<Problem> {
    problem.transform(progress, |graph, context| {
        graph.without_step_observation(context).map(irrs_core::Problem::Graph)
    })
}
