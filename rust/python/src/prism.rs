//! Problems from PRISM and DRN files, and from the arrays of a model that Storm has built.

use std::collections::BTreeMap;

use irrs_core::io::prism::{build_problem, decode_text, run_monitored};
use irrs_core::runtime::memory_limit::MemoryLimit;
use irrs_prism::{Label, ModelArrays, Monitor, Request, RewardArrays, Task, ValuationColumn};
use numpy::{Element, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::{IntoPyDict, PyDict};

use crate::error::convert_error;
use crate::problem::Problem;
use crate::worker_pool::{ProgressCallback, run_job};

#[derive(IntoPyObject)]
pub struct PrismConstraint {
    payoff_name: String,
    lower_bound: Option<f64>,
    upper_bound: Option<f64>,
}

/// A problem, with the parts of its property that follow the first objective.
#[derive(IntoPyObject)]
pub struct PrismTask {
    problem: Problem,
    constraints: Vec<PrismConstraint>,
    second_objective: Option<String>,
    warnings: Vec<String>,
}

fn build_task(
    progress: &ProgressCallback,
    max_nodes: Option<u64>,
    read: impl FnOnce(Monitor) -> irrs_prism::Result<Task> + Send,
) -> PyResult<PrismTask> {
    let (task, source) = run_job(progress, |context| {
        let task = run_monitored(context, read)?;
        let problem = build_problem(&task, &MemoryLimit::new(max_nodes), context)?;
        Ok((task, problem))
    })?;
    let keep_finite = |bound: f64| bound.is_finite().then_some(bound);
    let constraints = task.constraints.iter().map(|constraint| PrismConstraint {
        payoff_name: task.payoff_names[constraint.payoff as usize].clone(),
        lower_bound: keep_finite(constraint.lower_bound),
        upper_bound: keep_finite(constraint.upper_bound),
    });
    Ok(PrismTask {
        problem: Problem::with_payoffs(source, max_nodes),
        constraints: constraints.collect(),
        second_objective: task.has_second_objective.then(|| task.payoff_names[1].clone()),
        warnings: task.warnings,
    })
}

#[pyfunction]
pub fn read_prism(
    content: &[u8],
    objective: &str,
    constants: &str,
    shows_step: bool,
    max_nodes: Option<u64>,
    progress: &ProgressCallback,
) -> PyResult<PrismTask> {
    let request = Request { objective, constants, shows_step };
    build_task(progress, max_nodes, |monitor| {
        irrs_prism::read_task(&decode_text(content), request, monitor)
    })
}

/// Returns the numbers of states, choices and observations of the whole model.
#[pyfunction]
pub fn measure_prism<'py>(
    content: &[u8],
    constants: &str,
    progress: &ProgressCallback<'py>,
) -> PyResult<Bound<'py, PyDict>> {
    let measure =
        |monitor: Monitor| irrs_prism::measure_model(&decode_text(content), constants, monitor);
    let sizes = run_job(progress, |context| run_monitored(context, measure))?;
    [
        ("states", sizes.state_count),
        ("choices", sizes.choice_count),
        ("observations", sizes.observation_count),
    ]
    .into_py_dict(progress.py())
}

fn copy_array<T: Element + Copy>(array: &Bound<PyAny>) -> PyResult<Vec<T>> {
    Ok(array.extract::<PyReadonlyArray1<T>>()?.as_slice()?.to_vec())
}

fn copy_optional_array<T: Element + Copy>(array: &Bound<PyAny>) -> PyResult<Option<Vec<T>>> {
    (!array.is_none()).then(|| copy_array(array)).transpose()
}

/// Copies a `StormArrays` of the Python package.
fn copy_arrays(source: &Bound<PyAny>) -> PyResult<ModelArrays> {
    let get_mapping = |name| source.getattr(name)?.extract::<BTreeMap<String, Bound<PyAny>>>();
    let mut arrays = ModelArrays {
        initial_states: copy_array(&source.getattr("initial_states")?)?,
        choice_counts: copy_array(&source.getattr("choice_counts")?)?,
        transition_counts: copy_array(&source.getattr("transition_counts")?)?,
        targets: copy_array(&source.getattr("targets")?)?,
        probabilities: copy_array(&source.getattr("probabilities")?)?,
        actions: copy_array(&source.getattr("actions")?)?,
        action_names: source.getattr("action_names")?.extract()?,
        has_positional_actions: source.getattr("has_positional_actions")?.extract()?,
        observations: copy_optional_array(&source.getattr("observations")?)?,
        ..ModelArrays::default()
    };
    for column in source.getattr("columns")?.try_iter()? {
        let column = column?;
        arrays.columns.push(ValuationColumn {
            name: column.getattr("name")?.extract()?,
            is_boolean: column.getattr("is_boolean")?.extract()?,
            values: copy_array(&column.getattr("values")?)?,
        });
    }
    for (name, states) in get_mapping("labels")? {
        arrays.labels.push(Label { name, states: copy_array(&states)? });
    }
    for (name, values) in get_mapping("rewards")? {
        arrays.rewards.push(RewardArrays { name, values: copy_optional_array(&values)? });
    }
    Ok(arrays)
}

#[pyfunction]
pub fn convert_storm_arrays(
    arrays: &Bound<PyAny>,
    objective: &str,
    progress: &ProgressCallback,
) -> PyResult<PrismTask> {
    let arrays = copy_arrays(arrays)?;
    build_task(progress, None, |monitor| irrs_prism::convert_arrays(arrays, objective, monitor))
}

/// Decodes a property file. With a `selector`, only the property of that name or number stays.
#[pyfunction]
pub fn select_property(content: &[u8], selector: Option<&str>) -> PyResult<String> {
    let text = decode_text(content);
    let Some(selector) = selector else { return Ok(text.into()) };
    irrs_prism::select_property(&text, selector).map_err(|error| convert_error(error.into()))
}

/// Returns the start and the end of each property in `text`, as indices of characters.
#[pyfunction]
pub fn find_property_spans(text: &str) -> PyResult<Vec<(usize, usize)>> {
    let entries = irrs_prism::list_properties(text).map_err(|error| convert_error(error.into()))?;
    let count_characters = |end: usize| text[..end].chars().count();
    Ok(entries
        .iter()
        .map(|entry| (count_characters(entry.span.start), count_characters(entry.span.end)))
        .collect())
}
