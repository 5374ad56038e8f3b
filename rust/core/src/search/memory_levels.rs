//! Search for controllers of several sizes, each as a search for a strategy on a product. Specific to irrs.
//!
//! A controller with `n` memory states is a strategy of the product of the problem with `n` states. A
//! [`MemoryLevel`] is the search for one `n`. It builds its product in its first step, whose estimated cost
//! makes the scheduler delay large products. Later steps run a solver's [`ProductSearch`], which exchanges
//! controllers with an incumbent that all levels share.
//!
//! A [`LevelTask`] gives one level its own entry in the scheduler, and retires the level once it is not needed.

use super::incumbent::{Entry, Incumbent, is_improvement};
use super::scheduler::SearchTask;
use crate::{Result, SolveContext};

/// The numbers of memory states for searches whose rounds are cheap enough for a dense range of sizes.
pub const STATE_COUNTS: [u32; 9] = [1, 2, 3, 4, 5, 6, 8, 12, 16];

/// A solver's search for a strategy on the product. Work is counted in multiplications.
pub trait ProductSearch: Send {
    /// The product, with the state of the search on it.
    type Product: Send;

    /// Returns the work of building the product, or `None` if it is too large.
    fn estimate_build_work(&self, state_count: u32) -> Option<f64>;

    /// Returns `None` if the product exceeds a memory limit, or if memory makes the rewards unbounded.
    fn build_product(
        &mut self,
        progress: &mut LevelProgress,
        context: &SolveContext,
    ) -> Result<Option<Self::Product>>;

    /// Returns the work of the next round, or 0 if rounds are short. Returns `None` if there is nothing to do.
    fn estimate_round_work(&self, _product: &Self::Product) -> Option<f64> {
        Some(0.0)
    }

    /// Searches for a short time, and offers any improvement to the incumbent. Returns the work, or 0.
    fn run_round(
        &mut self,
        product: &mut Self::Product,
        progress: &mut LevelProgress,
        context: &SolveContext,
    ) -> Result<f64>;

    /// Returns the size of a controller that attains the upper bound, if one has been found.
    fn find_optimal_state_count(&self) -> Option<u32> {
        None
    }
}

/// What one level has exchanged with the shared incumbent, and for how long it has stalled.
pub struct LevelProgress {
    pub state_count: u32,
    /// The highest value that the level has imported from the incumbent or exported to it.
    pub synced_value: f64,
    /// The number of local searches that the level has run.
    pub search_count: u64,
    search_count_at_last_gain: u64,
}

impl LevelProgress {
    /// Returns the best controller that fits the level, if it exceeds `synced_value` by more than `min_gain`.
    pub fn import_controller<T>(
        &mut self,
        incumbent: &Incumbent<T>,
        min_gain: f64,
    ) -> Option<Entry<T>> {
        let entry = incumbent.get_best(self.state_count)?;
        if !is_improvement(entry.value, self.synced_value + min_gain) {
            return None;
        }
        self.synced_value = entry.value;
        Some(entry)
    }

    /// Records that the level exports a controller with `value`. A gain above `min_gain` ends a stall.
    pub fn record_export(&mut self, value: f64, min_gain: f64) {
        if value - self.synced_value > min_gain {
            self.search_count_at_last_gain = self.search_count;
        }
        self.synced_value = self.synced_value.max(value);
    }

    fn stalled_search_count(&self) -> u64 {
        self.search_count - self.search_count_at_last_gain
    }
}

enum Phase<P> {
    Unbuilt { build_work: f64 },
    Built(P),
    Unavailable,
}

/// The search with one number of memory states.
pub struct MemoryLevel<S: ProductSearch> {
    phase: Phase<S::Product>,
    progress: LevelProgress,
}

impl<S: ProductSearch> MemoryLevel<S> {
    pub fn new(search: &S, state_count: u32) -> Self {
        let phase = match search.estimate_build_work(state_count) {
            Some(build_work) => Phase::Unbuilt { build_work },
            None => Phase::Unavailable,
        };
        let progress = LevelProgress {
            state_count,
            synced_value: f64::NEG_INFINITY,
            search_count: 0,
            search_count_at_last_gain: 0,
        };
        Self { phase, progress }
    }

    pub fn state_count(&self) -> u32 {
        self.progress.state_count
    }

    pub fn product(&self) -> Option<&S::Product> {
        match &self.phase {
            Phase::Built(product) => Some(product),
            _ => None,
        }
    }

    /// Returns whether the product has been built, or may still be built.
    pub fn is_available(&self) -> bool {
        !matches!(self.phase, Phase::Unavailable)
    }

    /// Returns the work of the next step, or `None` if there is nothing to do.
    pub fn estimate_next_work(&self, search: &S) -> Option<f64> {
        match &self.phase {
            Phase::Unbuilt { build_work } => Some(*build_work),
            Phase::Built(product) => search.estimate_round_work(product),
            Phase::Unavailable => None,
        }
    }

    /// Builds the product or runs one round, and returns the work. A build that is interrupted is retried.
    pub fn step(&mut self, search: &mut S, context: &SolveContext) -> Result<f64> {
        match &mut self.phase {
            &mut Phase::Unbuilt { build_work } => {
                let product = search.build_product(&mut self.progress, context)?;
                self.phase = product.map_or(Phase::Unavailable, Phase::Built);
                Ok(build_work)
            }
            Phase::Built(product) => search.run_round(product, &mut self.progress, context),
            Phase::Unavailable => Ok(0.0),
        }
    }
}

/// How a level's time depends on its progress.
#[derive(Clone, Copy)]
pub struct StallPolicy {
    /// Once a larger controller attains the bound, the level stops after this many searches without a gain.
    pub max_stalled_searches: u64,
    /// The priority multiplier of a level that has gained recently.
    pub improving_priority: f64,
}

impl StallPolicy {
    /// For a search that does not count its progress.
    pub const NONE: Self = Self { max_stalled_searches: u64::MAX, improving_priority: 1.0 };
}

/// One level as a task of the scheduler.
pub struct LevelTask<S: ProductSearch> {
    search: S,
    level: MemoryLevel<S>,
    stall_policy: StallPolicy,
    /// The size of the largest controller that the user accepts.
    max_states: u32,
}

impl<S: ProductSearch> LevelTask<S> {
    pub fn new(search: S, state_count: u32, max_states: u32, stall_policy: StallPolicy) -> Self {
        Self { level: MemoryLevel::new(&search, state_count), search, stall_policy, max_states }
    }

    /// Returns whether a controller attains the bound and either fits this level, or is acceptable
    /// while this level has stalled.
    fn is_retired(&self) -> bool {
        let has_stalled =
            self.level.progress.stalled_search_count() >= self.stall_policy.max_stalled_searches;
        self.search.find_optimal_state_count().is_some_and(|state_count| {
            state_count <= self.level.state_count() || state_count <= self.max_states && has_stalled
        })
    }
}

impl<S: ProductSearch> SearchTask for LevelTask<S> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        self.level.step(&mut self.search, context).map(|_| 0.0)
    }

    fn estimate_next_work(&self) -> Option<f64> {
        self.level.estimate_next_work(&self.search).filter(|_| !self.is_retired())
    }

    fn state_limit(&self) -> Option<u32> {
        Some(self.level.state_count())
    }

    fn priority_multiplier(&self, _: bool) -> f64 {
        let StallPolicy { max_stalled_searches, improving_priority } = self.stall_policy;
        let progress = &self.level.progress;
        let max_recent_searches = progress.search_count_at_last_gain.max(max_stalled_searches / 4);
        if progress.stalled_search_count() <= max_recent_searches {
            improving_priority
        } else {
            1.0
        }
    }
}
