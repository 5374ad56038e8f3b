//! File input and output, and problems from a POMDP's arrays.

use std::io::Write;
use std::path::{Path, PathBuf};

use irrs_core::io;
use irrs_core::io::{AtomicFile, PayoffSelection, ReadOptions};
use irrs_core::model::infosets::{Label, Memory};
use irrs_core::model::pomdp::{PomdpArrays, PomdpOptions};
use irrs_core::model::rewards::{MultiRewardModel, Payoffs, ProblemWithPayoffs, RewardTable};
use irrs_core::runtime::memory_limit::MemoryLimit;
use irrs_core::{Error, SolveContext};
use numpy::PyReadonlyArray1;
use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;

use crate::error::convert_error;
use crate::problem::Problem;
use crate::tree_builder::{PlayerSelection, convert_selection};
use crate::worker_pool::{ProgressCallback, run_job};

/// The arguments that turn a POMDP into a problem.
#[derive(FromPyObject)]
pub struct PomdpArguments {
    horizon: Option<u64>,
    /// The number of memory states, or 0 if the agents recall all observations.
    memory: Option<u32>,
    discount: Option<f64>,
}

impl From<PomdpArguments> for PomdpOptions {
    fn from(PomdpArguments { horizon, memory, discount }: PomdpArguments) -> Self {
        Self { horizon, memory: memory.map(Memory::from_count), discount }
    }
}

#[derive(IntoPyObject)]
pub struct LoadedProblem {
    problem: Problem,
    warnings: Vec<String>,
    /// Whether the players' payoffs differ.
    has_distinct_payoffs: bool,
}

#[pyfunction]
pub fn load_problem(
    path: PathBuf,
    players: Option<PlayerSelection>,
    normalize_chance: bool,
    max_nodes: Option<u64>,
    pomdp_arguments: PomdpArguments,
    progress: &ProgressCallback,
) -> PyResult<LoadedProblem> {
    let options = ReadOptions {
        payoff_selection: convert_selection(players),
        normalize_chance,
        max_nodes,
        pomdp_options: pomdp_arguments.into(),
    };
    let mut loaded = run_job(progress, |context| io::load_problem(&path, &options, context))?;
    Ok(LoadedProblem {
        warnings: std::mem::take(&mut loaded.warnings),
        has_distinct_payoffs: loaded.has_distinct_payoffs,
        problem: Problem::from_loaded(loaded, max_nodes),
    })
}

/// Inverts `Problem.to_archive`.
#[pyfunction]
pub fn from_archive(
    content: &[u8],
    max_nodes: Option<u64>,
    progress: &ProgressCallback,
) -> PyResult<Problem> {
    Ok(Problem::from_loaded(
        run_job(progress, |context| io::from_archive(content, context))?,
        max_nodes,
    ))
}

/// Converts an operating system error to an `OSError` with `errno`, `strerror` and `filename`.
fn convert_file_error(error: Error, path: &Path) -> PyErr {
    let Error::Io(cause) = error else { return convert_error(error) };
    let message = cause.to_string();
    let description = message.split(" (os error").next().unwrap_or_default().to_owned();
    PyOSError::new_err((cause.raw_os_error(), description, path.as_os_str().to_owned()))
}

/// Replaces the file at `path` with `content`.
#[pyfunction]
pub fn write_atomically(py: Python, path: PathBuf, content: &[u8]) -> PyResult<()> {
    let write = || {
        let context = SolveContext::default();
        let mut output = AtomicFile::create(&path, &context)?;
        output.file.write_all(content)?;
        output.commit(&context)
    };
    py.detach(write).map_err(|error| convert_file_error(error, &path))
}

/// Raises the error that `write_atomically` would raise before it writes any content.
#[pyfunction]
pub fn check_writable(py: Python, path: PathBuf) -> PyResult<()> {
    py.detach(|| AtomicFile::create(&path, &SolveContext::default()).map(drop))
        .map_err(|error| convert_file_error(error, &path))
}

#[derive(IntoPyObject)]
pub struct PomdpSizes {
    state_count: usize,
    /// One count for each agent, as in `observation_counts`.
    action_counts: Vec<usize>,
    observation_counts: Vec<usize>,
}

/// Returns `None` unless the file holds a POMDP or a Dec-POMDP.
#[pyfunction]
pub fn read_pomdp_sizes(
    path: PathBuf,
    normalize_chance: bool,
    progress: &ProgressCallback,
) -> PyResult<Option<PomdpSizes>> {
    let options = ReadOptions { normalize_chance, ..ReadOptions::default() };
    let model = run_job(progress, |context| io::load_pomdp(&path, &options, context))?;
    Ok(model.map(|model| PomdpSizes {
        state_count: model.states.len(),
        action_counts: model.agents.iter().map(|agent| agent.actions.len()).collect(),
        observation_counts: model.agents.iter().map(|agent| agent.observations.len()).collect(),
    }))
}

/// The arrays of a POMDP, flattened in C order, and its names. The caller has checked their sizes.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct PomdpInput<'py> {
    transitions: PyReadonlyArray1<'py, f64>,
    observations: PyReadonlyArray1<'py, f64>,
    /// The concatenated rewards of all payoffs.
    rewards: PyReadonlyArray1<'py, f64>,
    start: PyReadonlyArray1<'py, f64>,
    first_observations: PyReadonlyArray1<'py, f64>,
    terminal_states: Vec<u32>,
    action_names: Vec<String>,
    state_names: Vec<String>,
    observation_names: Vec<String>,
    payoff_names: Vec<String>,
}

#[pyfunction]
pub fn from_pomdp(
    pomdp: PomdpInput,
    arguments: PomdpArguments,
    progress: &ProgressCallback,
) -> PyResult<Problem> {
    let convert_names = |names: Vec<String>| names.into_iter().map(Label::from).collect();
    let payoff_names = pomdp.payoff_names;
    let rewards = pomdp.rewards.as_slice()?;
    let mut table = RewardTable::default();
    let row_count = rewards.len() / payoff_names.len();
    let intern_row = |row| table.intern_dense(rewards[row..].iter().step_by(row_count).copied());
    let reward_keys: Option<Vec<f64>> =
        (payoff_names.len() > 1).then(|| (0..row_count).map(intern_row).collect());
    let arrays = PomdpArrays {
        action_names: convert_names(pomdp.action_names),
        state_names: convert_names(pomdp.state_names),
        observation_names: convert_names(pomdp.observation_names),
        transitions: pomdp.transitions.as_slice()?,
        observations: pomdp.observations.as_slice()?,
        rewards: reward_keys.as_deref().unwrap_or(rewards),
        initial_distribution: pomdp.start.as_slice()?,
        initial_observations: pomdp.first_observations.as_slice()?,
        terminal_states: pomdp.terminal_states,
    };
    let source = run_job(progress, |context| {
        let graph =
            arrays.into_pomdp()?.build_graph(arguments.into(), &MemoryLimit::default(), context)?;
        let model = irrs_core::Problem::Graph(graph);
        if let [name] = &payoff_names[..] {
            return Ok(ProblemWithPayoffs { problem: model, payoffs: Payoffs::single(name) });
        }
        let weights = PayoffSelection::Common.to_weights(payoff_names.len());
        Payoffs::from_multi_reward(
            MultiRewardModel::new(model, table),
            payoff_names,
            weights,
            context,
        )
    })?;
    Ok(Problem::with_payoffs(source, None))
}
