//! Stride scheduling (Waldspurger and Weihl, 1995) of search tasks on all threads.
//!
//! Each [`SearchTask`] runs in short steps, and gets time in proportion to its weight. A task has a virtual
//! time, which a step advances by its seconds divided by the weight. An idle thread takes the task whose
//! next step would end first in virtual time.
//!
//! Each step is a separate rayon job. So a thread without a task helps with the parallel loops of running
//! steps, and a step may itself run a scheduler.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use rayon::Scope;

use super::incumbent::{Incumbent, SearchTimes};
use crate::runtime::context::lock;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::runtime::heuristics::Heuristic;
use crate::{Error, Result, SolveContext};

/// The approximate time of one multiplication, including its overhead. Work is counted in multiplications.
const SECONDS_PER_WORK: f64 = 1e-9;
/// A step counts as a gain if the incumbent's value rose by this fraction during the step.
const MIN_RELATIVE_STEP_GAIN: f64 = 1e-4;
/// A lazy task is not created before this many seconds, because most solves end sooner.
const LAZY_DELAY_SECONDS: f64 = 0.02;

/// A search that reports better solutions or lower upper bounds to an incumbent.
pub trait SearchTask: Send {
    /// Runs for a short time. Returns the approximate number of multiplications, or 0 if they are not counted.
    fn step(&mut self, context: &SolveContext) -> Result<f64>;

    /// Returns the work of the next step if that step is long, and otherwise 0. Returns `None` while idle.
    fn estimate_next_work(&self) -> Option<f64> {
        Some(0.0)
    }

    /// Returns the multiplier of the task's weight. The argument is whether the task has gained in the
    /// second half of its running time.
    fn priority_multiplier(&self, _has_recent_gain: bool) -> f64 {
        1.0
    }

    /// Returns the limit on memory states in the next step, if the task searches for controllers.
    fn state_limit(&self) -> Option<u32> {
        None
    }

    /// Returns the number of threads to reserve for the next step.
    fn thread_count(&self) -> usize {
        1
    }
}

impl<S: SearchTask> SearchTask for &mut S {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        S::step(self, context)
    }

    fn estimate_next_work(&self) -> Option<f64> {
        S::estimate_next_work(self)
    }

    fn priority_multiplier(&self, has_recent_gain: bool) -> f64 {
        S::priority_multiplier(self, has_recent_gain)
    }

    fn state_limit(&self) -> Option<u32> {
        S::state_limit(self)
    }

    fn thread_count(&self) -> usize {
        S::thread_count(self)
    }
}

/// A task that its first step creates. The factory returns `None` if the task does not apply.
pub struct LazyTask<F, S> {
    factory: Option<F>,
    task: Option<S>,
    start_time: Instant,
}

impl<F: FnOnce(&SolveContext) -> Result<Option<S>>, S> LazyTask<F, S> {
    pub fn new(factory: F) -> Self {
        Self { factory: Some(factory), task: None, start_time: Instant::now() }
    }
}

impl<F: FnOnce(&SolveContext) -> Result<Option<S>> + Send, S: SearchTask> SearchTask
    for LazyTask<F, S>
{
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        if let Some(task) = &mut self.task {
            return task.step(context);
        }
        self.task = self.factory.take().map_or(Ok(None), |factory| factory(context))?;
        Ok(0.0)
    }

    fn estimate_next_work(&self) -> Option<f64> {
        let is_ready = || {
            self.factory.is_some() && self.start_time.elapsed().as_secs_f64() >= LAZY_DELAY_SECONDS
        };
        self.task.as_ref().map_or_else(|| is_ready().then_some(0.0), S::estimate_next_work)
    }

    fn priority_multiplier(&self, has_recent_gain: bool) -> f64 {
        self.task.as_ref().map_or(1.0, |task| task.priority_multiplier(has_recent_gain))
    }

    fn state_limit(&self) -> Option<u32> {
        self.task.as_ref()?.state_limit()
    }

    fn thread_count(&self) -> usize {
        self.task.as_ref().map_or(1, S::thread_count)
    }
}

struct StepReport {
    work: f64,
    has_gained: bool,
}

struct ScheduledTask<'a> {
    task: Box<dyn SearchTask + 'a>,
    base_weight: f64,
    virtual_time: f64,
    total_seconds: f64,
    total_work: f64,
    /// The value of `total_seconds` after the task's last gain.
    seconds_at_last_gain: f64,
}

impl ScheduledTask<'_> {
    fn compute_weight(&self) -> f64 {
        if !Heuristic::AdaptivePriorities.is_enabled() {
            return self.base_weight;
        }
        self.base_weight
            * self.task.priority_multiplier(self.total_seconds <= 2.0 * self.seconds_at_last_gain)
    }

    /// Returns the virtual time that the next step would take, or `None` if the task is idle.
    fn estimate_stride(&self) -> Option<f64> {
        let seconds_per_work = match self.total_work > 0.0 {
            true => self.total_seconds / self.total_work,
            false => SECONDS_PER_WORK,
        };
        Some(self.task.estimate_next_work()? * seconds_per_work / self.compute_weight())
    }

    fn record_step(&mut self, seconds: f64, report: &StepReport) {
        self.total_seconds += seconds;
        self.total_work += report.work;
        if report.has_gained {
            self.seconds_at_last_gain = self.total_seconds;
        }
        self.virtual_time += seconds / self.compute_weight();
    }
}

#[derive(Default)]
struct RunQueue<'a> {
    waiting_tasks: Vec<ScheduledTask<'a>>,
    /// The latest virtual finish time of any step that has been started.
    virtual_time: f64,
    /// The number of threads that running steps have reserved.
    busy_thread_count: usize,
    /// The number of rayon jobs that have been spawned and have not started.
    pending_job_count: usize,
    first_error: Option<Error>,
}

impl<'a> RunQueue<'a> {
    /// Removes and returns the task whose next step has the earliest virtual finish time.
    fn take_next_task(&mut self) -> Option<ScheduledTask<'a>> {
        let ready_tasks = self.waiting_tasks.iter().enumerate().filter_map(|(index, task)| {
            task.estimate_stride().map(|stride| (index, stride, task.virtual_time + stride))
        });
        let (index, stride, finish_time) = ready_tasks.min_by(|(.., a), (.., b)| a.total_cmp(b))?;
        self.virtual_time = self.virtual_time.max(finish_time);
        // A task accumulates no credit while it is idle.
        let virtual_time = self.virtual_time - stride;
        Some(ScheduledTask { virtual_time, ..self.waiting_tasks.remove(index) })
    }
}

type ContinuePredicate<'s> = dyn Fn() -> Result<bool> + Sync + 's;

/// The state of one parallel invocation of a [`Scheduler`].
struct SchedulerRun<'s> {
    thread_count: usize,
    context: SolveContext,
    should_continue: &'s ContinuePredicate<'s>,
    /// Whether running steps are cancelled once `should_continue` returns false.
    cancels_running_steps: bool,
    is_finished: AtomicBool,
}

impl<'s> SchedulerRun<'s> {
    fn new(
        thread_count: usize,
        context: &SolveContext,
        should_continue: &'s ContinuePredicate<'s>,
    ) -> Self {
        Self {
            thread_count,
            context: context.without_progress().with_local_cancellation(),
            should_continue,
            cancels_running_steps: false,
            is_finished: false.into(),
        }
    }
}

pub struct Scheduler<'a> {
    queue: Mutex<RunQueue<'a>>,
    get_incumbent_value: Box<dyn Fn() -> f64 + Send + Sync + 'a>,
    search_times: &'a SearchTimes,
}

impl<'a> Scheduler<'a> {
    /// Creates a scheduler for tasks that report to `incumbent`.
    pub fn new<T: Send + Sync>(incumbent: &'a Incumbent<T>) -> Self {
        Self {
            queue: Mutex::default(),
            get_incumbent_value: Box::new(|| incumbent.value().max(f64::MIN)),
            search_times: &incumbent.search_times,
        }
    }

    /// Adds `task` unless `weight` is 0. Ties in virtual time go to the task that has waited longer.
    pub fn add(&mut self, weight: f64, task: impl SearchTask + 'a) {
        let task = ScheduledTask {
            task: Box::new(task),
            base_weight: weight,
            virtual_time: 0.0,
            total_seconds: 0.0,
            total_work: 0.0,
            seconds_at_last_gain: 0.0,
        };
        lock(&self.queue).waiting_tasks.extend((weight > 0.0).then_some(task));
    }

    /// Runs steps on all threads until `is_done`, which is called at the start and after every step, and
    /// then cancels the running steps. Also returns when `context` ends or all tasks are idle.
    pub fn run_until(
        &self,
        context: &SolveContext,
        is_done: impl Fn() -> Result<bool> + Sync,
    ) -> Result<()> {
        let should_continue = &|| Ok(!is_done()?);
        let run = SchedulerRun::new(rayon::current_num_threads(), context, should_continue);
        self.execute_run(SchedulerRun { cancels_running_steps: true, ..run })
    }

    /// Starts steps on `thread_count` threads while `should_continue`, and lets running steps complete.
    pub fn run_while(
        &self,
        thread_count: usize,
        context: &SolveContext,
        should_continue: impl Fn() -> Result<bool> + Sync,
    ) -> Result<()> {
        self.execute_run(SchedulerRun::new(thread_count, context, &should_continue))
    }

    fn execute_run(&self, run: SchedulerRun) -> Result<()> {
        rayon::scope(|scope| self.spawn_ready_tasks(Ok(()), &run, scope));
        lock(&self.queue).first_error.take().map_or(Ok(()), Err)
    }

    /// Runs steps on this thread until their work reaches `max_work`. The order of the steps depends on their
    /// work and not on the clock, so the result is the same on every machine unless `context` ends.
    pub fn run_for_work(&self, max_work: f64, context: &SolveContext) -> Result<()> {
        let take_next_task = || lock(&self.queue).take_next_task();
        let mut total_work = 0.0;
        while total_work < max_work
            && !context.is_stopped()
            && let Some(mut task) = take_next_task()
        {
            let report = self.run_step(&mut task, context)?;
            task.record_step(report.work * SECONDS_PER_WORK, &report);
            lock(&self.queue).waiting_tasks.push(task);
            total_work += report.work;
        }
        Ok(())
    }

    /// Runs one step of a task. An interrupted step is not an error, and counts as no work.
    fn run_step(
        &self,
        scheduled: &mut ScheduledTask,
        context: &SolveContext,
    ) -> Result<StepReport> {
        let previous_value = (self.get_incumbent_value)();
        let (max_states, start_time) = (scheduled.task.state_limit(), Instant::now());
        let work = scheduled.task.step(context).ignore_errors(&[ErrorKind::Interrupted])?;
        if let Some(max_states) = max_states {
            self.search_times.add(max_states, start_time.elapsed().as_secs_f64());
        }
        let min_value = previous_value + MIN_RELATIVE_STEP_GAIN * previous_value.abs();
        let has_gained = scheduled.total_seconds == 0.0 || (self.get_incumbent_value)() > min_value;
        Ok(StepReport { work: work.unwrap_or(0.0), has_gained })
    }

    /// Ends `run` if `step_result` is an error or the predicate says so. Otherwise spawns a job for each
    /// idle thread for which a task is ready.
    fn spawn_ready_tasks<'s>(
        &'s self,
        step_result: Result<()>,
        run: &'s SchedulerRun,
        scope: &Scope<'s>,
    ) {
        let should_continue = step_result.and_then(|()| (run.should_continue)());
        let mut queue = lock(&self.queue);
        if !matches!(should_continue, Ok(true)) || run.context.is_stopped() {
            run.is_finished.store(true, Ordering::Relaxed);
            if should_continue.is_err() || run.cancels_running_steps && !run.context.is_stopped() {
                run.context.cancel();
            }
            queue.first_error = queue.first_error.take().or(should_continue.err());
            return;
        }
        let ready_count =
            queue.waiting_tasks.iter().filter(|task| task.estimate_stride().is_some()).count();
        while queue.pending_job_count < ready_count
            && queue.pending_job_count + queue.busy_thread_count < run.thread_count
        {
            queue.pending_job_count += 1;
            scope.spawn(|scope| self.run_job(run, scope));
        }
    }

    fn run_job<'s>(&'s self, run: &'s SchedulerRun, scope: &Scope<'s>) {
        let mut queue = lock(&self.queue);
        queue.pending_job_count -= 1;
        if queue.busy_thread_count >= run.thread_count || run.is_finished.load(Ordering::Relaxed) {
            return;
        }
        let Some(mut scheduled) = queue.take_next_task() else { return };
        let thread_count = scheduled.task.thread_count();
        queue.busy_thread_count += thread_count;
        drop(queue);

        let start_time = Instant::now();
        let step_result = self
            .run_step(&mut scheduled, &run.context)
            .map(|report| scheduled.record_step(start_time.elapsed().as_secs_f64(), &report));

        let mut queue = lock(&self.queue);
        queue.busy_thread_count -= thread_count;
        queue.waiting_tasks.push(scheduled);
        drop(queue);
        self.spawn_ready_tasks(step_result, run, scope);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A task whose steps are one unit of work each, and which fails after `max_steps`.
    struct CountingTask {
        step_count: u32,
        max_steps: u32,
    }

    impl SearchTask for CountingTask {
        fn step(&mut self, _: &SolveContext) -> Result<f64> {
            self.step_count += 1;
            if self.step_count > self.max_steps { Err(Error::Inaccurate) } else { Ok(1.0) }
        }
    }

    /// A task whose step ends only when it is cancelled.
    struct BlockingTask;

    impl SearchTask for BlockingTask {
        fn step(&mut self, context: &SolveContext) -> Result<f64> {
            loop {
                context.check_stopped()?;
            }
        }
    }

    #[test]
    fn work_is_divided_in_proportion_to_the_weights() {
        let incumbent = Incumbent::<()>::default();
        let mut tasks = [0; 3].map(|step_count| CountingTask { step_count, max_steps: u32::MAX });
        let mut scheduler = Scheduler::new(&incumbent);
        for (task, weight) in tasks.iter_mut().zip([1.0, 3.0, 0.0]) {
            scheduler.add(weight, task);
        }
        scheduler.run_for_work(400.0, &SolveContext::default()).unwrap();
        drop(scheduler);
        assert_eq!(tasks.map(|task| task.step_count), [100, 300, 0]);
    }

    #[test]
    fn termination_and_errors_cancel_running_steps() {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(2).build().unwrap();
        for max_steps in [5, u32::MAX] {
            let (incumbent, context) = (Incumbent::<()>::default(), SolveContext::default());
            let mut scheduler = Scheduler::new(&incumbent);
            scheduler.add(1.0, BlockingTask);
            scheduler.add(1.0, CountingTask { step_count: 0, max_steps });
            let call_count = std::sync::atomic::AtomicU32::new(0);
            let is_done = || Ok(call_count.fetch_add(1, Ordering::Relaxed) > 20);
            let result = pool.install(|| scheduler.run_until(&context, is_done));
            assert_eq!((result.is_ok(), context.is_stopped()), (max_steps > 5, false));
        }
    }
}
