//! Global optimisation: upper bounds on the utility, and the search tasks that tighten them.
//!
//! `bounds` has a module for each bound. [`SpatialBranchAndBound`] applies the bounds that hold on
//! a box, and a [`RootBoundSearch`] improves a bound that holds over all strategies.
//! docs/methods.md states what a bound guarantees.

mod bounds;
mod search;

pub use bounds::{BoundingData, Conditioning};
pub use search::{GlobalSearchState, RootBoundSearch, SpatialBranchAndBound};
