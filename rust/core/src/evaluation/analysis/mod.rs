//! Analysis of a given strategy or controller: visit counts, beliefs, rule statistics and
//! simulation.

mod beliefs;
mod reach;
mod rules;
mod simulate;

pub use beliefs::{Beliefs, FinalHistory, HistoryNode};
pub use rules::{ChoiceStatistics, Trace, TraceStep};
pub use simulate::{Episode, SimulationOptions};
