//! The entry points of the solvers. Each validates a [`SolveRequest`] and dispatches it to a
//! module.
//!
//! | Request                       | Module                                                     |
//! |-------------------------------|------------------------------------------------------------|
//! | Constraints                   | `constrained`                                              |
//! | Adversary on its infosets     | `adversary`                                                |
//! | Adversary with perfect recall | `perfect_recall_adversary`                                 |
//! | Any other                     | `local`, `global` or `memory`, one for each entry point    |
//!
//! All solvers run on the current rayon pool, and return their best result when the context stops.

mod adversary;
mod constrained;
mod deterministic;
mod edt;
mod global;
mod local;
mod memory;
mod perfect_recall_adversary;
mod perfect_recall_expansion;
mod request;
mod worst_case;

#[cfg(test)]
pub(crate) use adversary::GLOBAL_SEARCH_ORACLE;
pub use constrained::TradeoffCurves;
pub use deterministic::derandomize;
pub use edt::EdtGap;
pub use memory::Frontier;
pub use request::SolveRequest;
pub use worst_case::{TeamPolicy, compute_guarantee, compute_response, simulate};

use self::request::AdversaryKind;
use crate::model::controller::Controller;
use crate::model::rewards::Payoffs;
use crate::runtime::error::{check_tolerance, require};
use crate::search::run::{Run, StoppingCriteria};
use crate::search::status::{Answer, GlobalSettings};
use crate::solvers::local::{Algorithm, Method, Start};
use crate::{Error, Result, SolveContext};

/// Returns [`Error::Bug`] unless the solver's result `x` is a strategy of the problem.
fn validate_strategy(request: SolveRequest, x: &[f64]) -> Result<()> {
    match request.problem.layout().is_strategy(x) {
        true => Ok(()),
        false => Err(Error::Bug("a solver's result is not a probability distribution".into())),
    }
}

/// Runs each of the `methods` from each of the `starts`. Only the default method supports an
/// adversary or constraints.
pub fn solve(
    request: SolveRequest,
    methods: &[Method],
    starts: &[Start],
    criteria: &StoppingCriteria,
    context: &SolveContext,
) -> Result<Vec<Run>> {
    criteria.validate()?;
    let is_default = matches!(methods, [Method { algorithm: Algorithm::Auto, .. }]);
    require!(
        is_default
            || request.constrained_payoffs().is_none()
                && request.adversary_spec.adversary.is_none(),
        "method",
        "only \"auto\" supports an adversary or constraints"
    );
    let runs = match (request.constrained_payoffs(), request.classify_adversary(context)?) {
        (Some(payoffs), _) => constrained::solve(request, payoffs, starts, criteria, context),
        (None, AdversaryKind::None) => {
            local::solve(request.get_or_compile(context)?, methods, starts, criteria, context)
        }
        (None, AdversaryKind::InfosetBased(agent)) => {
            adversary::solve(request.get_or_compile(context)?, agent, starts, criteria, context)
        }
        (None, AdversaryKind::PerfectRecall { agent, graph }) => {
            perfect_recall_adversary::solve(&graph, agent, starts, criteria, context)
        }
    }?;
    runs.iter().try_for_each(|run| validate_strategy(request, &run.x))?;
    Ok(runs)
}

pub struct BestStrategy {
    pub x: Vec<f64>,
    /// Whether the value of `x` is exact. False only if an adversary's best response could not be
    /// proved optimal.
    pub is_exact: bool,
}

/// Returns the best strategy found, starting from `start` if there is one, and an upper bound over
/// all strategies.
pub fn solve_global(
    request: SolveRequest,
    start: Option<&[f64]>,
    settings: GlobalSettings,
    context: &SolveContext,
) -> Result<Answer<BestStrategy>> {
    check_tolerance(settings.tolerance)?;
    let answer = match (request.constrained_payoffs(), request.classify_adversary(context)?) {
        (Some(payoffs), _) => {
            constrained::solve_global(request, payoffs, start, settings, context)?
                .map(|x| BestStrategy { x, is_exact: true })
        }
        (None, AdversaryKind::None) => {
            global::solve_global(request.get_or_compile(context)?, start, settings, context)?
                .map(|x| BestStrategy { x, is_exact: true })
        }
        (None, AdversaryKind::InfosetBased(agent)) => adversary::solve_global(
            request.get_or_compile(context)?,
            agent,
            start,
            settings,
            context,
        )?
        .map(|worst_case| BestStrategy { x: worst_case.x, is_exact: worst_case.is_exact }),
        (None, AdversaryKind::PerfectRecall { agent, graph }) => {
            perfect_recall_adversary::solve_global(&graph, agent, start, settings, context)?
                .map(|worst_case| BestStrategy { x: worst_case.x, is_exact: worst_case.is_exact })
        }
    };
    validate_strategy(request, &answer.best.x)?;
    Ok(answer)
}

/// Returns the best controller found for each number of states up to `max_memory`, and an upper
/// bound for any memory. The problem must have no memory states. A constrained search starts from
/// `initial_controllers`.
pub fn solve_memory(
    request: SolveRequest,
    max_memory: u32,
    tolerance: f64,
    initial_controllers: &[&Controller],
    context: &SolveContext,
) -> Result<Frontier> {
    require!(max_memory > 0, "max_memory", "must be at least 1");
    check_tolerance(tolerance)?;
    if let Some(payoffs) = request.constrained_payoffs() {
        return constrained::solve_memory(
            request,
            payoffs,
            max_memory,
            tolerance,
            initial_controllers,
            context,
        );
    }
    match request.classify_adversary(context)? {
        AdversaryKind::None => {
            memory::solve_memory(request.problem, max_memory, tolerance, context)
        }
        AdversaryKind::InfosetBased(agent) => {
            adversary::solve_memory(request.problem, agent, max_memory, tolerance, context)
        }
        AdversaryKind::PerfectRecall { agent, graph } => {
            perfect_recall_adversary::solve_memory(&graph, agent, max_memory, tolerance, context)
        }
    }
}

/// Returns the curves of the best value against the total of `payoff`.
pub fn solve_tradeoff(
    request: SolveRequest,
    payoff: u32,
    max_memory: u32,
    tolerance: f64,
    context: &SolveContext,
) -> Result<TradeoffCurves> {
    require!(max_memory > 0, "max_memory", "must be at least 1");
    check_tolerance(tolerance)?;
    let default_payoffs = Payoffs::default();
    constrained::solve_tradeoff(
        request,
        request.payoffs.unwrap_or(&default_payoffs),
        payoff,
        max_memory,
        tolerance,
        context,
    )
}
