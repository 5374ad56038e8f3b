//! Maxmin strategies in acyclic games that have too many histories for a tree.
//!
//! A [`Training`] optimises one side's strategy against an opponent with perfect recall. Both sides
//! learn by `magnetic_mirror_descent` on a [`Profile`], in which `history_refinement` gives the
//! opponent recall of its most relevant histories. All guarantees and bounds come from the exact
//! best response in `evaluation::best_response`. Against the team's strategy, the response gives
//! the worst-case value. Against the adversary's, it gives an upper bound, since no team does
//! better than one that shares and remembers all its observations and actions.

mod history_refinement;
mod magnetic_mirror_descent;
mod profile;
mod run;
mod training;
mod worst_case;

pub use profile::Profile;
pub use run::run_training;
pub use training::{RoundOutcome, Trainee, Training, TrainingTask};
pub use worst_case::FixedTeamGame;
