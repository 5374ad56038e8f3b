//! Derandomisation: rounds a stochastic controller to a deterministic one.

use super::constrained;
use super::memory::find_controller;
use super::request::SolveRequest;
use super::worst_case::{TeamPolicy, compute_guarantee};
use crate::evaluation::pomdp::belief::sample_index;
use crate::model::controller::sparse::{Controller, DefinedRule, Rule, make_deterministic_rule};
use crate::numerics::rng::Rng;
use crate::solvers::controller::ControllerSearchState;
use crate::{Result, SolveContext};

/// The number of deterministic controllers sampled from the stochastic one.
const SAMPLE_COUNT: usize = 8;
/// The work limit of the search after rounding, for each memory state and each multiplication of
/// one pass over the model. The total is clamped to `MIN_WORK..=MAX_WORK`.
const WORK_PER_MULTIPLICATION: f64 = 1e4;
const MIN_WORK: f64 = 3e7;
const MAX_WORK: f64 = 1.5e9;
/// The timeout for the adversary's best response to each rounding.
const RESPONSE_TIMEOUT_SECONDS: f64 = 1.0;

/// Returns `controller` with each rule reduced to the choice whose index `select_choice` returns.
fn round_controller(
    controller: &Controller,
    mut select_choice: impl FnMut(&Rule) -> Option<usize>,
) -> Controller {
    let mut rounded = controller.clone();
    for rule in rounded.rules.iter_mut().flatten() {
        let choice = rule[select_choice(rule).unwrap_or(0)];
        *rule = make_deterministic_rule(choice.action, choice.next_memory);
    }
    rounded
}

/// Returns distinct roundings of a complete controller: the one with the most probable choices,
/// followed by sampled ones.
fn sample_roundings(controller: &Controller) -> Vec<Controller> {
    let find_most_probable = |rule: &Rule| {
        (0..rule.len()).max_by(|&a, &b| rule[a].probability.total_cmp(&rule[b].probability))
    };
    let rng = &mut Rng::new(0);
    let mut roundings = vec![round_controller(controller, find_most_probable)];
    for _ in 0..SAMPLE_COUNT {
        let sampled = round_controller(controller, |rule| {
            sample_index(rule.iter().map(|choice| choice.probability), rng)
        });
        if !roundings.contains(&sampled) {
            roundings.push(sampled);
        }
    }
    roundings
}

/// Returns, for each `k`, the rounding that takes every rule's choice `k`, or its last choice.
/// The result includes the components of a mixture, however small their weights are.
fn enumerate_roundings(controller: &Controller) -> Vec<Controller> {
    let max_choice_count =
        controller.defined_rules().map(|DefinedRule { rule, .. }| rule.len()).max().unwrap_or(0);
    (0..max_choice_count.min(SAMPLE_COUNT))
        .map(|k| round_controller(controller, |rule| Some(k.min(rule.len() - 1))))
        .collect()
}

/// Returns the best deterministic controller found with no more memory than `controller`,
/// minimised.
///
/// Against an adversary, the result is the rounding with the highest worst-case value, since the
/// controller search assumes that all agents cooperate. With constraints, it is the best feasible
/// rounding, or the one with the smallest violation.
pub fn derandomize(
    request: SolveRequest,
    controller: &Controller,
    context: &SolveContext,
) -> Result<Controller> {
    let (graph, adversary_spec) = (&*request.problem.to_graph(context)?, request.adversary_spec);
    let roundings = sample_roundings(&controller.complete(graph.labels()));
    if let Some(payoffs) =
        request.constrained_payoffs().filter(|_| adversary_spec.adversary.is_none())
    {
        let complete = controller.complete(graph.labels());
        let candidates = [roundings, enumerate_roundings(&complete)].concat();
        return constrained::select_best_controller(request, payoffs, &candidates, context);
    }
    if adversary_spec.adversary.is_some() {
        let evaluate_rounding = |rounding: Controller| {
            let timed_context = &context.subcontext(RESPONSE_TIMEOUT_SECONDS);
            let guarantee =
                compute_guarantee(request, TeamPolicy::Controller(&rounding), timed_context)?;
            Ok((guarantee.value, rounding))
        };
        let evaluated =
            roundings.into_iter().rev().map(evaluate_rounding).collect::<Result<Vec<_>>>()?;
        let (_, best) = evaluated
            .into_iter()
            .max_by(|(left, _), (right, _)| left.total_cmp(right))
            .expect("there is at least one rounding");
        return best.with_uniform_adversary(graph, adversary_spec).minimize(graph, context);
    }
    let (search_state, max_states) =
        (ControllerSearchState::new(graph, context)?, controller.max_state_count(graph.labels()));
    roundings.iter().try_for_each(|rounding| search_state.offer(rounding, None, context))?;
    let work = WORK_PER_MULTIPLICATION * f64::from(max_states) * search_state.model.size() as f64;
    let best = find_controller(
        &search_state,
        max_states,
        false,
        0,
        work.clamp(MIN_WORK, MAX_WORK),
        context,
    )?;
    context.check_stopped()?;
    search_state.check_bounded()?;
    best.expect("at least one rounding was offered").solution.complete_and_minimize(graph, context)
}
