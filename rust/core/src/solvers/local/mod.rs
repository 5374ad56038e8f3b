//! First-order methods that maximise the utility over a product of simplices.
//!
//! The input is a circuit, method settings and starting strategies. The output is one [`Run`] per
//! setting and start. "The paper" is the publication in `CITATION.cff`.
//!
//! | File | Contents |
//! |---|---|
//! | `independent` | Algorithm 1 of the paper: one local optimiser per infoset |
//! | `projected_gradient` | Algorithm 2: PGD and optimistic PGD |
//! | `regret_matching` | Algorithms 3 and 4: RM, PRM, RM+ and PRM+ |
//! | `amsgrad` | Algorithm 5: AMSGrad |
//! | `default`, `auto` | The default method, which is specific to irrs |
//! | `driver`, `race` | Scheduling runs on threads, and early stopping of slow settings |
//! | `batch`, `lane`, `stepper` | Advancing several runs at once in SIMD lanes |
//! | `iterated_local_search`, `product_search` | Search tasks that call the default method |
//!
//! To add a method, implement `LocalOptimizer` in a new file, and list it in [`Algorithm`] and
//! [`solve`].

mod amsgrad;
mod auto;
mod batch;
mod default;
mod driver;
mod escape;
mod independent;
mod iterated_local_search;
mod lane;
mod method;
mod product_search;
mod projected_gradient;
mod race;
mod regret_matching;
mod start;
mod stepper;

pub use auto::WarmupPhase;
pub use driver::is_short_solve;
pub use iterated_local_search::IteratedLocalSearch;
pub use method::{Algorithm, Method};
pub use product_search::ProductLocalSearch;
pub use start::Start;

use crate::evaluation::Circuit;
use crate::numerics::simd::{Pack, WidePack};
use crate::runtime::error::{ErrorKind, IgnoreErrors, require};
use crate::search::run::{Run, StoppingCriteria};
use crate::{Error, Result, SolveContext};
use amsgrad::AmsGrad;
use driver::{execute_runs, prefers_eight_lanes};
use independent::Independent;
use projected_gradient::ProjectedGradientAscent;
use regret_matching::RegretMatching;

/// Runs each of `settings`, which must have the same algorithm, from each of `starts` on the
/// current rayon pool. Returns the runs sorted by setting and then by start. Runs that had not
/// started at the time limit or at a cancellation are omitted.
pub fn solve(
    circuit: &Circuit,
    settings: &[Method],
    starts: &[Start],
    criteria: &StoppingCriteria,
    context: &SolveContext,
) -> Result<Vec<Run>> {
    require!(!settings.is_empty() && !starts.is_empty(), "seeds", "must contain at least one seed");
    let algorithm = settings[0].algorithm;
    require!(
        settings.iter().all(|setting| setting.algorithm == algorithm),
        "method",
        "all settings must use the same algorithm"
    );
    settings.iter().try_for_each(Method::validate)?;
    criteria.validate()?;
    // Regret matching always uses four lanes: it gains more from skipping what no lane reaches.
    let use_eight_lanes = prefers_eight_lanes(circuit, settings.len() * starts.len());
    let execute_runs = match algorithm {
        Algorithm::Auto => {
            return discard_inaccurate_runs(default::solve(
                circuit, settings, starts, criteria, context,
            )?);
        }
        Algorithm::RmPlusLazy => {
            execute_runs::<Independent<Pack, RegretMatching<false, true, true>>>
        }
        Algorithm::Rm => execute_runs::<Independent<Pack, RegretMatching<false, false>>>,
        Algorithm::RmPlus => execute_runs::<Independent<Pack, RegretMatching<false, true>>>,
        Algorithm::Prm => execute_runs::<Independent<Pack, RegretMatching<true, false>>>,
        Algorithm::PrmPlus => execute_runs::<Independent<Pack, RegretMatching<true, true>>>,
        Algorithm::Pgd if use_eight_lanes => {
            execute_runs::<Independent<WidePack, ProjectedGradientAscent<_, false>>>
        }
        Algorithm::Pgd => execute_runs::<Independent<Pack, ProjectedGradientAscent<_, false>>>,
        Algorithm::OptGd if use_eight_lanes => {
            execute_runs::<Independent<WidePack, ProjectedGradientAscent<_, true>>>
        }
        Algorithm::OptGd => execute_runs::<Independent<Pack, ProjectedGradientAscent<_, true>>>,
        Algorithm::AmsGrad if use_eight_lanes => execute_runs::<Independent<WidePack, AmsGrad<_>>>,
        Algorithm::AmsGrad => execute_runs::<Independent<Pack, AmsGrad<_>>>,
    };
    discard_inaccurate_runs(execute_runs(circuit, settings, starts, criteria, true, context)?)
}

/// Removes the runs whose value is inaccurate. Returns an error if the best run is one of them.
fn discard_inaccurate_runs(mut runs: Vec<Run>) -> Result<Vec<Run>> {
    let best_run = runs.iter().max_by(|a, b| a.last.value.total_cmp(&b.last.value));
    if best_run.ok_or(Error::Interrupted)?.error.is_infinite() {
        return Err(Error::Inaccurate);
    }
    runs.retain(|run| run.error.is_finite());
    Ok(runs)
}

/// Returns the best run of the default method, or `None` if the time limit or an inaccurate linear
/// solve left no run with a value.
pub fn find_best_run(
    circuit: &Circuit,
    starts: &[Start],
    criteria: &StoppingCriteria,
    context: &SolveContext,
) -> Result<Option<Run>> {
    let runs = solve(circuit, &[Method::AUTO], starts, criteria, context)
        .ignore_errors(&[ErrorKind::Interrupted, ErrorKind::Inaccurate])?;
    Ok(runs.into_iter().flatten().max_by(|a, b| a.last.value.total_cmp(&b.last.value)))
}
