//! The scheduler tasks that search for controllers. They communicate through a
//! [`ControllerSearchState`].
//!
//! - [`IncrementalControllerSearch`] runs policy iteration for a single agent, with an adaptive
//!   size.
//! - [`FixedSizeSearch`] runs restarts of a local search under each of a series of size limits.
//! - [`UpperBoundSearch`] tightens the upper bound, and extracts greedy controllers from it.
//! - [`GreedyRefinement`] improves those greedy controllers.
//! - [`PolicyGradient`] updates all rules of all agents simultaneously.

mod fixed_size;
mod greedy_refinement;
mod incremental;
mod initialization;
mod jesp;
mod policy_gradient;
mod state;
mod upper_bound;

pub use fixed_size::{FixedSizeSearch, generate_size_limits};
pub use greedy_refinement::GreedyRefinement;
pub use incremental::IncrementalControllerSearch;
pub use policy_gradient::PolicyGradient;
pub use state::ControllerSearchState;
pub use upper_bound::UpperBoundSearch;
