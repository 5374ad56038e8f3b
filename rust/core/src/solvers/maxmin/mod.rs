//! The maxmin value: what a team can guarantee against an adversary who knows its strategy.
//!
//! With one side fixed, the other faces a `restricted_game` without an adversary, which a pricing oracle solves
//! with a bound. Every reported number rests on those bounds. The adversary's restricted game gives a strategy's
//! worst-case value in [`WorstCaseEvaluator`], and the team's gives the upper `bound`.
//!
//! The other modules only propose strategies and responses: `cfr` by self-play, `smoothed_lbfgs` by local search,
//! and `global_search` by branch and price. A [`MaxminPortfolio`] holds their shared state. `local_search` gives
//! runs without a bound, `robust` searches for controllers of each size, and `large` handles games with too
//! many histories for the other methods.
//!
//! A strategy of either side is laid out as a strategy of the problem. The other side's entries are ignored.

mod backward_induction;
mod bound;
mod cfr;
mod double_oracle;
mod game;
mod global_search;
pub mod large;
mod local_search;
mod master;
mod master_program;
mod perfect_recall_relaxation;
mod portfolio;
mod restricted_game;
pub mod robust;
mod smoothed_lbfgs;
#[cfg(test)]
mod tests;
mod worst_case_evaluator;

pub use game::{Game, compute_max_value};
pub(crate) use global_search::MaxminGlobalSearch;
pub(crate) use local_search::{RunStart, run_local_search};
pub(crate) use portfolio::MaxminPortfolio;
pub use worst_case_evaluator::{WorstCaseEvaluator, WorstCaseValue, add_grace_period};
