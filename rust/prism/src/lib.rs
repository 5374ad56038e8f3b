//! Reads MDPs and POMDPs in PRISM's language or in Storm's DRN format, with a property as objective.
//!
//! `syntax` parses, and `semantics` builds the reachable states as an [`ExplicitModel`]. A DRN
//! file or a caller's arrays give such a model directly. `task` then applies the objective, in
//! the same way for all three sources.

mod criterion;
mod error;
mod explicit;
mod read;
mod semantics;
mod syntax;
mod task;

pub use error::{Error, Monitor, Progress, Result};
pub use explicit::arrays::{ModelArrays, RewardArrays, ValuationColumn};
pub use explicit::{ExplicitModel, Label, MAX_STATE_COUNT, Transition};
pub use read::{ModelSizes, Request, convert_arrays, measure_model, read_task};
pub use syntax::property::SUPPORTED_OBJECTIVES;
pub use syntax::property_file::{PropertyEntry, list_properties, select_property};
pub use task::{Amount, Constraint, Infoset, Infosets, Task};
