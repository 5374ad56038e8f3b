//! The entry points of the solvers. Each `time_limit` is in seconds.

use irrs_core::search::run::{self, StoppingCriteria};
use irrs_core::search::status::{GlobalSettings, Status};
use irrs_core::solvers::constrained;
use irrs_core::solvers::local::{self, Algorithm, Method, Start};
use irrs_core::{AdversarySpec, SolveContext, api};
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::controller::Controller;
use crate::error::{convert_error, make_argument_error};
use crate::problem::{Problem, Vector};
use crate::worker_pool::{Outcome, ProgressCallback, get_default_thread_count, run_anytime_job};

/// The number of circuit coefficients, in one iteration of all runs, that justifies one more thread.
const COEFFICIENTS_PER_THREAD: usize = 2_000;

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct MethodParameters {
    algorithm: String,
    learning_rate: f64,
    beta1: f64,
    beta2: f64,
}

fn convert_method(parameters: MethodParameters) -> PyResult<Method> {
    let MethodParameters { algorithm: requested_name, learning_rate, beta1, beta2 } = parameters;
    let (_, algorithm) =
        Algorithm::BY_NAME.into_iter().find(|(name, _)| *name == requested_name).ok_or_else(
            || make_argument_error("method", format!("unknown algorithm {requested_name}")),
        )?;
    let method = Method { algorithm, learning_rate, betas: [beta1, beta2] };
    method.validate().map(|()| method).map_err(convert_error)
}

#[pyfunction]
pub fn check_method(parameters: MethodParameters) -> PyResult<()> {
    convert_method(parameters).map(drop)
}

#[derive(FromPyObject)]
pub enum Starts<'py> {
    Strategy(PyReadonlyArray1<'py, f64>),
    Seeds(Vec<u64>),
}

#[derive(FromPyObject)]
pub struct RunLimits {
    tolerance: f64,
    max_iterations: u64,
    time_limit: f64,
}

#[derive(IntoPyObject)]
pub struct Run<'py> {
    method_index: usize,
    start_index: usize,
    x: Vector<'py>,
    status: &'static str,
    /// False if the run's value is only a lower bound on its guarantee against an adversary.
    is_exact: bool,
    /// A row for each recorded iterate: iteration, seconds, value, gap. The last row belongs to `x`.
    trace: Bound<'py, PyArray2<f64>>,
}

#[derive(IntoPyObject)]
pub struct LocalSolution<'py> {
    runs: Vec<Run<'py>>,
    is_interrupted: bool,
}

/// Runs each of `methods` from each of `starts`.
#[pyfunction]
pub fn solve<'py>(
    problem: &Problem,
    methods: Vec<MethodParameters>,
    starts: Starts,
    limits: RunLimits,
    race: bool,
    threads: Option<usize>,
    progress: &ProgressCallback<'py>,
) -> PyResult<LocalSolution<'py>> {
    let py = progress.py();
    let methods = methods.into_iter().map(convert_method).collect::<PyResult<Vec<_>>>()?;
    let starts = match starts {
        Starts::Strategy(x) => vec![Start::Strategy(x.as_array().to_vec())],
        Starts::Seeds(seeds) => seeds.into_iter().map(Start::Seed).collect(),
    };
    let RunLimits { tolerance, max_iterations, time_limit } = limits;
    let criteria = StoppingCriteria { tolerance, max_iterations, use_racing: race };
    // Without an adversary and constraints, the circuit's size gives the cost of an iteration.
    let has_known_cost = problem.adversary_spec == AdversarySpec::default()
        && problem.payoffs.constraints.is_empty();
    let circuit = has_known_cost.then(|| problem.get_or_compile_circuit(progress)).transpose()?;
    let run_count = methods.len() * starts.len();
    let max_threads = circuit
        .map_or(usize::MAX, |circuit| 1 + circuit.size() * run_count / COEFFICIENTS_PER_THREAD);
    let thread_count = threads.unwrap_or_else(get_default_thread_count).min(max_threads);
    let job = |context: &SolveContext| {
        let context = &context.with_time_limit(time_limit);
        api::solve(problem.as_request(), &methods, &starts, &criteria, context)
    };
    // A short solve runs on the calling thread, since starting another would take about as long.
    let is_short = problem.model.labels().controller_info.is_none()
        && circuit.is_some_and(|circuit| local::is_short_solve(circuit, run_count, &criteria));
    let Outcome { result: runs, is_interrupted } = if is_short {
        let result = py.detach(|| job(&SolveContext::default())).map_err(convert_error)?;
        Outcome { result, is_interrupted: false }
    } else {
        run_anytime_job(progress, thread_count, job)?
    };
    let convert_run = |run: run::Run| {
        let cells = run
            .trace
            .iter()
            .flat_map(|point| [point.iteration as f64, point.seconds, point.value, point.gap]);
        Ok(Run {
            method_index: run.setting_index,
            start_index: run.start_index,
            trace: PyArray1::from_iter(py, cells).reshape([run.trace.len(), 4])?,
            x: PyArray1::from_vec(py, run.x),
            status: run.status.name(),
            is_exact: run.error.is_finite(),
        })
    };
    let runs = runs.into_iter().map(convert_run).collect::<PyResult<_>>()?;
    Ok(LocalSolution { runs, is_interrupted })
}

fn get_status_name(status: Status, is_interrupted: bool) -> &'static str {
    match status {
        _ if is_interrupted => "interrupted",
        Status::Optimal => "optimal",
        Status::Stalled => "stalled",
        Status::LimitReached => "time_limit",
        Status::Infeasible => "infeasible",
    }
}

#[derive(IntoPyObject)]
pub struct GlobalSolution<'py> {
    x: Vector<'py>,
    value: f64,
    /// False if `value` is only a lower bound on the guarantee of `x`.
    is_exact: bool,
    bound: f64,
    status: &'static str,
}

#[pyfunction]
pub fn solve_global<'py>(
    problem: &Problem,
    start: Option<PyReadonlyArray1<f64>>,
    tolerance: f64,
    time_limit: f64,
    threads: Option<usize>,
    progress: &ProgressCallback<'py>,
) -> PyResult<GlobalSolution<'py>> {
    let request = problem.as_request();
    let start = start.map(|x| problem.copy_strategy(&x)).transpose()?;
    let settings = GlobalSettings { tolerance, ..GlobalSettings::default() };
    let thread_count = threads.unwrap_or_else(get_default_thread_count);
    let Outcome { result: solution, is_interrupted } =
        run_anytime_job(progress, thread_count, |context| {
            api::solve_global(
                request,
                start.as_deref(),
                settings,
                &context.with_time_limit(time_limit),
            )
        })?;
    let api::BestStrategy { x, is_exact } = solution.best;
    Ok(GlobalSolution {
        x: PyArray1::from_vec(progress.py(), x),
        value: solution.value,
        is_exact,
        bound: solution.bound,
        status: get_status_name(solution.status, is_interrupted),
    })
}

/// The arguments of `solve_memory` and `solve_tradeoff` that limit the search.
#[derive(FromPyObject)]
pub struct ControllerSearchOptions {
    max_states: u32,
    tolerance: f64,
    time_limit: f64,
    threads: Option<usize>,
}

impl ControllerSearchOptions {
    fn thread_count(&self) -> usize {
        self.threads.unwrap_or_else(get_default_thread_count)
    }
}

/// The best controller found with one number of memory states.
#[derive(IntoPyObject)]
pub struct FrontierEntry {
    controller: Controller,
    value: f64,
    is_exact: bool,
    /// The seconds from the start until the controller was found.
    elapsed_seconds: f64,
    /// The seconds spent on the numbers of memory states that this entry represents.
    search_seconds: f64,
}

#[derive(IntoPyObject)]
pub struct Frontier {
    entries: Vec<FrontierEntry>,
    bound: f64,
    status: &'static str,
}

#[pyfunction]
pub fn solve_memory(
    base: &Problem,
    options: ControllerSearchOptions,
    initial_controllers: Vec<PyRef<Controller>>,
    progress: &ProgressCallback,
) -> PyResult<Frontier> {
    let initial_controllers: Vec<_> =
        initial_controllers.iter().map(|controller| &*controller.0).collect();
    let Outcome { result: solution, is_interrupted } =
        run_anytime_job(progress, options.thread_count(), |context| {
            let context = &context.with_time_limit(options.time_limit);
            api::solve_memory(
                base.as_request(),
                options.max_states,
                options.tolerance,
                &initial_controllers,
                context,
            )
        })?;
    let entries = solution.best.into_iter().map(|entry| FrontierEntry {
        controller: Controller(entry.solution),
        value: entry.value,
        is_exact: entry.error.is_some(),
        elapsed_seconds: entry.discovery_seconds,
        search_seconds: entry.search_seconds,
    });
    let status = get_status_name(solution.status, is_interrupted);
    Ok(Frontier { entries: entries.collect(), bound: solution.bound, status })
}

#[derive(IntoPyObject)]
pub struct TradeoffPoint {
    controller: Controller,
    total: f64,
    value: f64,
    bound: f64,
}

#[derive(IntoPyObject)]
pub struct TradeoffBound {
    total: f64,
    bound: f64,
}

#[derive(IntoPyObject)]
pub struct TradeoffCurve {
    points: Vec<TradeoffPoint>,
    bounds: Vec<TradeoffBound>,
    status: &'static str,
}

/// Returns one curve for upper bounds on the total of the payoff `payoff_index`, and one for lower
/// bounds. A curve is omitted if the total is unbounded in its direction.
#[pyfunction]
pub fn solve_tradeoff(
    base: &Problem,
    payoff_index: u32,
    options: ControllerSearchOptions,
    progress: &ProgressCallback,
) -> PyResult<Vec<TradeoffCurve>> {
    let Outcome { result: curves, is_interrupted } =
        run_anytime_job(progress, options.thread_count(), |context| {
            let context = &context.with_time_limit(options.time_limit);
            api::solve_tradeoff(
                base.as_request(),
                payoff_index,
                options.max_states,
                options.tolerance,
                context,
            )
        })?;
    let convert_curve = |curve: Option<constrained::TradeoffCurve>, sign: f64| {
        let constrained::TradeoffCurve { points, bounds, status } = curve?;
        let points = points.into_iter().map(|point| TradeoffPoint {
            controller: Controller(point.controller),
            total: sign * point.total + 0.0,
            value: point.value,
            bound: point.bound,
        });
        let bounds = bounds
            .into_iter()
            .map(|point| TradeoffBound { total: sign * point.total, bound: point.bound });
        let status = get_status_name(status, is_interrupted);
        Some(TradeoffCurve { points: points.collect(), bounds: bounds.collect(), status })
    };
    Ok([convert_curve(curves.at_most, -1.0), convert_curve(curves.at_least, 1.0)]
        .into_iter()
        .flatten()
        .collect())
}
