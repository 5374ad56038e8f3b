//! Controllers of every size under constraints, and an upper bound for any memory.
//!
//! The [`ControllerPool`] holds all known controllers, independently of the constraints' lower bounds. A
//! [`FrontierSearch`] is the state for one choice of those. Three kinds of task work on it: [`PricingTask`]
//! runs column generation, each level from [`create_level_task`] runs local searches with a fixed number of
//! memory states, and [`MultiplierPatternSearch`] lowers the bound.

mod controller_pool;
mod frontier_search;
mod level;
mod pattern_search;

pub use controller_pool::{ControllerOracles, ControllerPool, PricingMode};
pub use frontier_search::{FrontierSearch, PricingTask};
pub use level::create_level_task;
pub use pattern_search::MultiplierPatternSearch;
