//! Analysis of a given strategy or controller: beliefs, sampled episodes and the EDT gap.

use irrs_core::evaluation::analysis::{
    self, Episode, HistoryNode, SimulationOptions, Trace, TraceStep,
};
use irrs_core::model::graph::Graph;
use irrs_core::model::infosets::InfosetId;
use irrs_core::model::tree::{NodeId, Step};
use irrs_core::search::status::GlobalSettings;
use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use crate::controller::Controller;
use crate::problem::{LabelledStep, Problem};
use crate::worker_pool::{ProgressCallback, get_default_thread_count, run_job, run_parallel_job};

/// An [`Episode`] as the pair that Python receives, which is cheaper to create than a dict.
pub type EpisodeRecord = (Vec<f64>, u64);

pub fn convert_episodes(episodes: Vec<Episode>) -> Vec<EpisodeRecord> {
    episodes.into_iter().map(|episode| (episode.totals, episode.decision_count)).collect()
}

#[derive(Default, IntoPyObject)]
pub struct Beliefs {
    /// For each history after the empty one, the index of its parent and its last step.
    history_nodes: Vec<(usize, LabelledStep)>,
    /// For each history that ends in the infoset, its index, its expected visits, and whether it
    /// also represents other histories.
    final_histories: Vec<(usize, f64, bool)>,
}

fn convert_beliefs(problem: &Problem, graph: &Graph, beliefs: analysis::Beliefs) -> Beliefs {
    let label_node = |HistoryNode { parent_index, node: id, action }| {
        (parent_index, problem.label_step(Step { id, node: graph.node(id), action }))
    };
    Beliefs {
        history_nodes: beliefs.history_nodes.into_iter().map(label_node).collect(),
        final_histories: beliefs
            .final_histories
            .into_iter()
            .map(|history| (history.history_index, history.visit_count, history.is_merged))
            .collect(),
    }
}

#[pyfunction]
pub fn compute_beliefs(
    problem: &Problem,
    x: PyReadonlyArray1<f64>,
    infoset: u32,
    progress: &ProgressCallback,
) -> PyResult<Beliefs> {
    let x = problem.copy_strategy(&x)?;
    run_job(progress, |context| {
        let graph = problem.model.to_graph(context)?;
        let beliefs = graph.compute_beliefs(&x, InfosetId(infoset), context)?;
        Ok(convert_beliefs(problem, &graph, beliefs))
    })
}

#[derive(IntoPyObject)]
pub struct ControllerBeliefs {
    /// For each visited node, the name of its state and its expected visits. `None` unless all of
    /// those nodes have a named state.
    state_visits: Option<Vec<(String, f64)>>,
    /// Empty unless `state_visits` is `None`.
    histories: Beliefs,
}

/// Returns the beliefs at the infosets for which `is_selected` is true, in the memory state `memory`
/// or else in all memory states.
#[pyfunction]
pub fn compute_controller_beliefs(
    base: &Problem,
    controller: &Controller,
    is_selected: Vec<bool>,
    memory: Option<u32>,
    progress: &ProgressCallback,
) -> PyResult<ControllerBeliefs> {
    run_job(progress, |context| {
        let graph = base.model.to_graph(context)?;
        let is_counted = |infoset: InfosetId, memory_state| {
            is_selected[infoset.index()] && memory.is_none_or(|selected| selected == memory_state)
        };
        let visits = controller.0.compute_node_visits(&graph, is_counted, context)?;
        let is_visited = |id: NodeId| visits[id.index()] > 0.0;
        let label_visits = |id| Some((get_state_name(&graph, id)?, visits[id.index()]));
        let state_visits: Option<Vec<_>> =
            graph.node_ids().filter(|&id| is_visited(id)).map(label_visits).collect();
        if state_visits.is_some() && !graph.labels().states.is_empty() {
            return Ok(ControllerBeliefs { state_visits, histories: Beliefs::default() });
        }
        let beliefs = graph.compute_beliefs_by_node(&visits, is_visited, context)?;
        Ok(ControllerBeliefs {
            state_visits: None,
            histories: convert_beliefs(base, &graph, beliefs),
        })
    })
}

fn get_state_name(graph: &Graph, id: NodeId) -> Option<String> {
    Some(graph.labels().states[graph.state(id)? as usize].to_string())
}

#[derive(IntoPyObject)]
pub struct Decision {
    /// The name of the model's state, if it has one.
    state: Option<String>,
    infoset: u32,
    memory: u32,
    action: u32,
    reward: f64,
}

#[derive(IntoPyObject)]
pub struct EpisodeTrace {
    decisions: Vec<Decision>,
    has_terminated: bool,
}

/// Samples one episode, and returns its first `max_decisions` decisions.
#[pyfunction]
pub fn sample_trace(
    base: &Problem,
    controller: &Controller,
    max_decisions: usize,
    seed: u64,
    progress: &ProgressCallback,
) -> PyResult<EpisodeTrace> {
    run_job(progress, |context| {
        let graph = base.model.to_graph(context)?;
        let Trace { steps, has_terminated } =
            controller.0.sample_trace(&graph, max_decisions, seed, context)?;
        let convert_step = |TraceStep { node, infoset, memory, action, reward }| Decision {
            state: get_state_name(&graph, node),
            infoset: infoset.0,
            memory,
            action,
            reward,
        };
        Ok(EpisodeTrace {
            decisions: steps.into_iter().map(convert_step).collect(),
            has_terminated,
        })
    })
}

#[pyfunction]
pub fn simulate(
    problem: &Problem,
    x: PyReadonlyArray1<f64>,
    episode_count: usize,
    seed: u64,
    progress: &ProgressCallback,
) -> PyResult<Vec<EpisodeRecord>> {
    let x = problem.copy_strategy(&x)?;
    let options = SimulationOptions { episode_count, seed, payoffs: &problem.payoffs };
    run_job(progress, |context| {
        problem.multi_reward_model().to_graph(context)?.simulate(&x, options, context)
    })
    .map(convert_episodes)
}

#[derive(IntoPyObject)]
pub struct EdtGap {
    /// The largest gain found from a deviation at one infoset.
    gain: f64,
    /// The number of infosets at which the time limit left a larger gain possible.
    timed_out_count: usize,
    /// The number of infosets at which rounding errors left a larger gain possible.
    stalled_count: usize,
}

#[pyfunction]
pub fn compute_edt_gap(
    problem: &Problem,
    x: PyReadonlyArray1<f64>,
    time_limit: f64,
    progress: &ProgressCallback,
) -> PyResult<EdtGap> {
    let x = problem.copy_strategy(&x)?;
    let circuit = problem.get_or_compile_circuit(progress)?;
    let gap = run_parallel_job(progress, get_default_thread_count(), |context| {
        let context = &context.with_time_limit(time_limit);
        problem.model.compute_edt_gap(circuit, &x, GlobalSettings::default(), context)
    })?;
    Ok(EdtGap {
        gain: gap.gain,
        timed_out_count: gap.timed_out_count,
        stalled_count: gap.stalled_count,
    })
}
