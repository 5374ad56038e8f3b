//! The search tasks that tighten the upper bound of one [`GlobalSearchState`].

mod node_processor;
mod root_bounds;
mod spatial_branch_and_bound;
mod state;

pub use root_bounds::RootBoundSearch;
pub use spatial_branch_and_bound::SpatialBranchAndBound;
pub use state::GlobalSearchState;
