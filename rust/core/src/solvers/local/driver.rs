//! Schedules batches of runs on threads, in rounds.
//!
//! A round advances the batches with the lowest iteration count to the next checkpoint of a fixed
//! sequence. Between rounds the driver updates the race and repacks the lanes. Only the time limit
//! and cancellation depend on the clock.

use std::collections::VecDeque;
use std::ops::{Range, RangeInclusive};
use std::sync::Mutex;

use rayon::prelude::*;

use super::batch::{Batch, EIGHT_LANE_COST_RATIO};
use super::race::Race;
use super::stepper::{BatchContext, Stepper};
use super::{Method, Start};
use crate::evaluation::{Circuit, Workspace};
use crate::numerics::simd::{LANES, MAX_LANES, Number};
use crate::runtime::context::{Progress, lock};
use crate::runtime::error::{ErrorKind, IgnoreErrors, require};
use crate::runtime::memory_limit::{MemoryLimit, read_free_bytes};
use crate::search::run::{Run, RunStatus, StoppingCriteria};
use crate::{Result, SolveContext};

/// The total number of coefficients (about 0.6 GB) that the pruned trees of all runs may always
/// have.
const MIN_TREE_CAPACITY: f64 = 5e7;
/// The total that they may have if that takes at most a quarter of the free memory.
const MAX_TREE_CAPACITY: f64 = 2.5e8;
/// The initial capacity for pruned trees, in coefficients.
const INITIAL_TREE_CAPACITY: f64 = 4e6;
/// The capacity grows by one full tree per run in this many iterations.
const CAPACITY_GROWTH_ITERATIONS: f64 = 3000.0;
/// The capacity grows as if there were at least this many runs.
const MIN_CAPACITY_GROWTH_RUNS: usize = 12;
/// The free memory that each coefficient requires: four times its size.
const FREE_BYTES_PER_COEFFICIENT: f64 = 48.0;
/// The capacity for pruned merged circuits, in coefficients. It is lower because their coefficients
/// are mostly weighted links, and each batch also needs memory to rebuild its circuit.
const MERGED_CIRCUIT_CAPACITY: f64 = 1.2e7;
/// The memory per action for a run's strategy, gradient, optimiser state and pruner.
const BYTES_PER_ACTION: f64 = 80.0;
/// The work in coefficients after which a thread switches to another batch, for load balancing.
const TIME_SLICE_WORK: usize = 1 << 19;
/// The minimum number of time slices in a sufficiently long round. With a single slice, three
/// batches would leave one of two threads idle half the time.
const MIN_SLICES_PER_ROUND: u64 = 8;
/// A round lasts at least one time slice, clamped to this range of iterations, because threads
/// synchronise at its end.
const MIN_ROUND_ITERATIONS: RangeInclusive<u64> = 2..=16;
/// The maximum work of a round, in coefficients per batch.
const MAX_ROUND_WORK: usize = 1 << 28;
/// The maximum number of coefficients in the circuit of a short solve.
const MAX_SHORT_SOLVE_SIZE: usize = 100;
/// The maximum work of a short solve, in coefficients over all passes.
const MAX_SHORT_SOLVE_WORK: usize = 1 << 23;
/// The time after the time limit in which runs may still get their first evaluation.
pub const GRACE_SECONDS: f64 = 0.25;

/// Runs the method `S` for each setting and start, and returns the runs that were evaluated at
/// least once. With `requires_result`, the first batch is evaluated regardless of the time limit,
/// so the result is empty only after a cancellation during the first linear solve.
pub fn execute_runs<S: Stepper>(
    circuit: &Circuit,
    settings: &[Method],
    starts: &[Start],
    criteria: &StoppingCriteria,
    requires_result: bool,
    context: &SolveContext,
) -> Result<Vec<Run>> {
    let timed_context = &context.without_progress();
    let grace_context = &context.extend_deadline(GRACE_SECONDS);
    let untimed_context = &context.without_deadline();
    let get_stop_status = || {
        let is_timed_out = timed_context.is_stopped();
        untimed_context
            .is_stopped()
            .then_some(RunStatus::Interrupted)
            .or(is_timed_out.then_some(RunStatus::TimeLimit))
    };
    let mut race = Race::new(settings.len(), starts.len(), criteria.use_racing);
    let mut batches = create_batches::<S>(circuit, settings, starts, &race)?;
    let mut workspaces: Vec<_> = (0..get_thread_count()).map(|_| Workspace::default()).collect();
    let mut finished = Vec::<Run>::new();
    let run_count = settings.len() * starts.len();
    let pruned_capacity = compute_max_pruned_capacity(circuit, run_count);
    while let Some(start_iteration) = find_min_active_iteration(&batches, &race) {
        let active_runs =
            batches.iter().filter(|batch| is_active(batch, &race)).flat_map(Batch::runs);
        let pruned_capacity = pruned_capacity.min(compute_current_pruned_capacity(
            circuit,
            run_count,
            start_iteration,
        ));
        let max_pruned_fraction =
            pruned_capacity / (active_runs.count() * circuit.size().max(1)) as f64;
        let batch_context = BatchContext {
            circuit,
            criteria,
            max_pruned_fraction,
            is_single_run: run_count == 1,
            context: untimed_context,
        };
        let mut due_batches: Vec<_> = batches
            .extract_if(.., |batch| batch.iteration == start_iteration && is_active(batch, &race))
            .collect();
        let iterate =
            |batch_index: usize, batch: &mut Batch<S>, workspace: &mut Workspace<S::Pack>| {
                let context = match batch.iteration {
                    0 if requires_result && batch_index == 0 => {
                        return batch.iterate(&batch_context, workspace);
                    }
                    0 => grace_context,
                    _ => timed_context,
                };
                context.check_stopped()?;
                batch.iterate(&BatchContext { context, ..batch_context }, workspace)
            };
        run_round(
            &mut due_batches,
            &mut workspaces,
            circuit,
            start_iteration..compute_round_end(start_iteration, circuit),
            iterate,
        )?;

        let old_finished_count = finished.len();
        due_batches.iter_mut().for_each(|batch| finished.append(&mut batch.finished));
        race.record_finished(
            &finished[old_finished_count..],
            context.elapsed_seconds() / context.time_limit(),
        );
        batches.append(&mut due_batches);
        let has_lost =
            race.find_losers(find_min_active_iteration(&batches, &race).unwrap_or(u64::MAX));
        let stop_status = get_stop_status();
        for batch in &mut batches {
            batch.finish_runs(|run| {
                has_lost[run.setting_index].then_some(RunStatus::LostRace).or(stop_status)
            });
            finished.append(&mut batch.finished);
        }
        batches = repack_lanes(batches, &race);
        let runs = finished.iter().chain(batches.iter().flat_map(Batch::runs));
        context.report_progress(
            runs.fold(Progress::default(), |progress, run| run.add_to_progress(progress)),
        );
    }
    finished.retain(|run| run.last.iteration > 0);
    finished.sort_by_key(|run| (run.setting_index, run.start_index));
    Ok(finished)
}

/// Returns the total number of coefficients that the pruned circuits of `run_count` runs may have.
fn compute_max_pruned_capacity(circuit: &Circuit, run_count: usize) -> f64 {
    match circuit.has_blocks() {
        false => MERGED_CIRCUIT_CAPACITY,
        true if (run_count * circuit.size()) as f64 <= MIN_TREE_CAPACITY => MIN_TREE_CAPACITY,
        true => (read_free_bytes() / FREE_BYTES_PER_COEFFICIENT)
            .clamp(MIN_TREE_CAPACITY, MAX_TREE_CAPACITY),
    }
}

/// Returns the capacity for pruned circuits at `iteration`. It grows with the iteration, because
/// only long runs amortise copies of a large tree.
fn compute_current_pruned_capacity(circuit: &Circuit, run_count: usize, iteration: u64) -> f64 {
    let capacity = (circuit.size() * run_count.max(MIN_CAPACITY_GROWTH_RUNS)) as f64
        * iteration as f64
        / CAPACITY_GROWTH_ITERATIONS;
    if circuit.has_blocks() { capacity.max(INITIAL_TREE_CAPACITY) } else { f64::INFINITY }
}

/// Returns the number of threads in the current rayon pool. Outside a pool, returns 1 without
/// calling `current_num_threads`, which would start the global pool.
pub fn get_thread_count() -> usize {
    rayon::current_thread_index().map_or(1, |_| rayon::current_num_threads())
}

/// Returns whether `run_count` runs finish sooner with eight lanes, which may leave lanes empty and
/// threads idle.
pub fn prefers_eight_lanes(circuit: &Circuit, run_count: usize) -> bool {
    let thread_count = if circuit.is_parallel() { 1 } else { get_thread_count() };
    let count_passes = |lane_count: usize| run_count.div_ceil(lane_count).max(thread_count) as f64;
    circuit.supports_eight_lanes()
        && EIGHT_LANE_COST_RATIO * count_passes(MAX_LANES) < count_passes(LANES)
}

/// Returns whether `run_count` runs finish within a few hundredths of a second, and so need no
/// thread pool.
pub fn is_short_solve(circuit: &Circuit, run_count: usize, criteria: &StoppingCriteria) -> bool {
    let iterations = criteria.max_iterations.saturating_mul(run_count.div_ceil(LANES) as u64);
    circuit.size() <= MAX_SHORT_SOLVE_SIZE
        && !circuit.has_cycles()
        && iterations <= compute_iteration_count(MAX_SHORT_SOLVE_WORK, circuit)
}

/// Returns whether `batch` takes part in rounds. Deferred runs take part in the first round, so
/// that each has a result.
fn is_active<S: Stepper>(batch: &Batch<S>, race: &Race) -> bool {
    batch.runs().any(|run| batch.iteration == 0 || !race.is_deferred(run))
}

/// Returns the lowest iteration count of any active batch.
fn find_min_active_iteration<S: Stepper>(batches: &[Batch<S>], race: &Race) -> Option<u64> {
    batches.iter().filter(|batch| is_active(batch, race)).map(|batch| batch.iteration).min()
}

/// Returns the iteration at which the round that starts at `start_iteration` ends.
fn compute_round_end(start_iteration: u64, circuit: &Circuit) -> u64 {
    let min_length = compute_iteration_count(TIME_SLICE_WORK, circuit)
        .clamp(*MIN_ROUND_ITERATIONS.start(), *MIN_ROUND_ITERATIONS.end());
    start_iteration
        + (start_iteration / 8)
            .max(min_length)
            .min(compute_iteration_count(MAX_ROUND_WORK, circuit))
}

/// Returns the number of iterations whose work adds up to `size` coefficients.
fn compute_iteration_count(size: usize, circuit: &Circuit) -> u64 {
    size.div_ceil(circuit.size() + 4 * circuit.layout().num_actions() + 100) as u64
}

fn create_batches<S: Stepper>(
    circuit: &Circuit,
    settings: &[Method],
    starts: &[Start],
    race: &Race,
) -> Result<Vec<Batch<S>>> {
    let layout = circuit.layout();
    let run_count = settings.len() * starts.len();
    let bytes = run_count as f64 * layout.num_actions() as f64 * BYTES_PER_ACTION;
    MemoryLimit::default().check_bytes(bytes, || format!("there are {run_count} runs"))?;
    let strategies = starts.iter().map(|start| match start {
        Start::Seed(seed) => Ok(layout.sample_strategy(*seed)),
        Start::Strategy(x) | Start::WithWarmup(x, _) => {
            require!(
                x.len() == layout.num_actions(),
                "x0",
                "needs {} entries, one per action, not {}",
                layout.num_actions(),
                x.len()
            );
            Ok(x.clone())
        }
    });
    let strategies = strategies.collect::<Result<Vec<_>>>()?;
    let create_run = |index: usize| {
        let start = index % starts.len();
        Run::new(index / starts.len(), start, strategies[start].clone())
    };
    // Each setting's deferred runs get separate batches, so that they can be resumed independently.
    let get_deferral_group = |run: &Run| race.is_deferred(run).then_some(run.setting_index);
    let mut runs: Vec<Run> = (0..run_count).map(create_run).collect();
    runs.sort_by_key(get_deferral_group);
    let mut runs = runs.into_iter().peekable();
    let mut batches = Vec::new();
    while let Some(batch_group) = runs.peek().map(get_deferral_group) {
        let batch_runs =
            std::iter::from_fn(|| runs.next_if(|run| get_deferral_group(run) == batch_group))
                .take(S::Pack::LANES);
        batches.push(Batch::new(batch_runs.collect(), settings, starts));
    }
    Ok(batches)
}

/// Advances every batch through `iterations`, or until it is interrupted. The first argument of
/// `iterate` is the batch's index.
fn run_round<S: Stepper>(
    batches: &mut [Batch<S>],
    workspaces: &mut [Workspace<S::Pack>],
    circuit: &Circuit,
    iterations: Range<u64>,
    iterate: impl Fn(usize, &mut Batch<S>, &mut Workspace<S::Pack>) -> Result<()> + Sync,
) -> Result<()> {
    let length = iterations.end - iterations.start;
    let slice_iterations = compute_iteration_count(TIME_SLICE_WORK, circuit)
        .min(length.div_ceil(MIN_SLICES_PER_ROUND));
    let worker_count = workspaces.len().min(batches.len());
    let queue = Mutex::new(batches.iter_mut().enumerate().collect::<VecDeque<_>>());
    let pop_batch = || lock(&queue).pop_front();
    let has_work =
        |batch: &Batch<S>| batch.iteration < iterations.end && batch.runs().next().is_some();
    let run_worker = |workspace: &mut Workspace<S::Pack>| {
        'batches: while let Some((batch_index, batch)) = pop_batch() {
            let slice_end = batch.iteration + slice_iterations;
            while batch.iteration < slice_end && has_work(batch) {
                if iterate(batch_index, batch, workspace)
                    .ignore_errors(&[ErrorKind::Interrupted])?
                    .is_none()
                {
                    continue 'batches;
                }
            }
            if has_work(batch) {
                lock(&queue).push_back((batch_index, batch));
            }
        }
        Ok(())
    };
    match &mut workspaces[..worker_count] {
        [workspace] => run_worker(workspace),
        workspaces => workspaces.par_iter_mut().with_max_len(1).try_for_each(run_worker),
    }
}

/// Moves runs into free lanes among the batches of the next round, if that removes a batch.
fn repack_lanes<S: Stepper>(mut batches: Vec<Batch<S>>, race: &Race) -> Vec<Batch<S>> {
    batches.retain(|batch| batch.runs().next().is_some());
    let next_iteration = find_min_active_iteration(&batches, race);
    let is_due =
        |batch: &Batch<S>| Some(batch.iteration) == next_iteration && is_active(batch, race);
    let (due_batches, mut other_batches): (Vec<_>, Vec<_>) = batches.into_iter().partition(is_due);
    let removes_batch = due_batches.iter().flat_map(Batch::runs).count().div_ceil(S::Pack::LANES)
        < due_batches.len();
    let mut packed_batches: Vec<Batch<S>> = Vec::new();
    for mut batch in due_batches {
        if let Some(last_batch) = packed_batches.last_mut().filter(|_| removes_batch) {
            last_batch.fill_lanes_from(&mut batch);
        }
        if batch.runs().next().is_some() {
            packed_batches.push(batch);
        }
    }
    other_batches.append(&mut packed_batches);
    other_batches
}
