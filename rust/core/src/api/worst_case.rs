//! The worst-case value of a given team strategy or controller, and the adversary's best response.

use std::borrow::Cow;

use super::adversary::GLOBAL_SEARCH_ORACLE;
use super::request::{AdversaryKind, SolveRequest};
use crate::evaluation::analysis::{Episode, SimulationOptions};
use crate::evaluation::best_response::ResponseNode;
use crate::model::controller::sparse::{Controller, ControllerProduct, DecisionMakers};
use crate::model::graph::Graph;
use crate::model::infosets::InfosetId;
use crate::search::status::GlobalSettings;
use crate::solvers::maxmin::large::FixedTeamGame;
use crate::solvers::maxmin::robust::InducedAdversaryProblem;
use crate::solvers::maxmin::{Game, WorstCaseEvaluator, WorstCaseValue};
use crate::{AdversarySpec, Error, Result, SolveContext};

#[derive(Clone, Copy)]
pub enum TeamPolicy<'a> {
    /// A strategy of the problem, of which only the team's part is used.
    Strategy(&'a [f64]),
    Controller(&'a Controller),
}

/// A team policy as a strategy `x` of a graph: the problem's graph, or its product with a
/// controller.
struct StrategyOnGraph<'a> {
    graph: Cow<'a, Graph>,
    x: Cow<'a, [f64]>,
    /// For each infoset of `graph`, the corresponding infoset of the problem.
    origins: Vec<InfosetId>,
    agent: u32,
}

impl<'a> StrategyOnGraph<'a> {
    fn new(
        request: SolveRequest<'a>,
        policy: TeamPolicy<'a>,
        context: &SolveContext,
    ) -> Result<Self> {
        let (graph, agent) =
            (request.problem.to_graph(context)?, require_adversary(request.adversary_spec)?);
        Ok(match policy {
            TeamPolicy::Strategy(x) => {
                let origins = (0..graph.layout().num_infosets() as u32).map(InfosetId).collect();
                Self { graph, x: x.into(), origins, agent }
            }
            TeamPolicy::Controller(controller) => {
                let controller =
                    controller.clone().with_uniform_adversary(&graph, request.adversary_spec);
                let product =
                    controller.build_product(&graph, DecisionMakers::AllAgents, context)?;
                let x = product.to_strategy(&controller).into();
                let ControllerProduct { graph, origins } = product;
                Self {
                    graph: Cow::Owned(graph),
                    x,
                    origins: origins.into_iter().map(|key| key.infoset).collect(),
                    agent,
                }
            }
        })
    }

    fn fix_team(&self, context: &SolveContext) -> Result<FixedTeamGame<'_>> {
        FixedTeamGame::new(&self.graph, self.agent, &self.x, &context.without_deadline())
    }
}

fn require_adversary(adversary_spec: AdversarySpec) -> Result<u32> {
    adversary_spec
        .adversary
        .ok_or(Error::Argument { name: "adversary", reason: "the problem has no adversary".into() })
}

/// Returns the worst-case value of `policy`. For a controller, only the adversary's part of the
/// returned strategy is meaningful.
pub fn compute_guarantee(
    request: SolveRequest,
    policy: TeamPolicy,
    context: &SolveContext,
) -> Result<WorstCaseValue> {
    let (agent, untimed_context, layout) = (
        require_adversary(request.adversary_spec)?,
        &context.without_deadline(),
        request.problem.layout(),
    );
    let tolerance = GlobalSettings::default().tolerance;
    match (request.classify_adversary(context)?, policy) {
        (AdversaryKind::PerfectRecall { .. }, _) => {
            let strategy = StrategyOnGraph::new(request, policy, untimed_context)?;
            let mut worst_case = strategy.fix_team(context)?.compute_worst_case_value(context)?;
            let (mut x, labels) = (layout.uniform_strategy(), request.problem.labels());
            for (actions, &origin) in strategy.graph.layout().ranges().zip(&strategy.origins) {
                if matches!(policy, TeamPolicy::Strategy(_))
                    || labels.infosets[origin.index()].agent == agent
                {
                    x[layout.range(origin)].copy_from_slice(&worst_case.x[actions]);
                }
            }
            worst_case.x = x;
            Ok(worst_case)
        }
        (_, TeamPolicy::Strategy(x)) => {
            let game = Game::new(
                request.get_or_compile(context)?,
                agent,
                GLOBAL_SEARCH_ORACLE,
                untimed_context,
            )?;
            WorstCaseEvaluator::compute_worst_case_value(game, Some(x), tolerance, context)
        }
        (_, TeamPolicy::Controller(controller)) => {
            let adversary_problem = InducedAdversaryProblem::new(
                &*request.problem.to_graph(untimed_context)?,
                agent,
                controller,
                untimed_context,
            )?;
            adversary_problem.compute_worst_case_value(
                layout.uniform_strategy(),
                GLOBAL_SEARCH_ORACLE,
                tolerance,
                context,
            )
        }
    }
}

/// Returns the root and the most probable histories of the adversary's best response with perfect
/// recall. The nodes' rules are the problem's infosets.
pub fn compute_response(
    request: SolveRequest,
    policy: TeamPolicy,
    context: &SolveContext,
) -> Result<Vec<ResponseNode>> {
    let strategy = StrategyOnGraph::new(request, policy, &context.without_deadline())?;
    let mut nodes = strategy.fix_team(context)?.compute_response(context)?;
    nodes[1..].iter_mut().for_each(|node| node.rule = strategy.origins[node.rule as usize].0);
    Ok(nodes)
}

/// Simulates episodes of `policy` against the response of [`compute_response`].
pub fn simulate(
    request: SolveRequest,
    policy: TeamPolicy,
    options: SimulationOptions,
    context: &SolveContext,
) -> Result<Vec<Episode>> {
    let strategy = StrategyOnGraph::new(request, policy, context)?;
    let indexed_problem =
        options.payoffs.multi_reward.as_ref().map(|model| &*model.indexed_problem);
    let indexed_strategy = indexed_problem
        .map(|problem| StrategyOnGraph::new(SolveRequest { problem, ..request }, policy, context));
    let indexed_strategy = indexed_strategy.transpose()?;
    strategy.fix_team(context)?.simulate(
        &indexed_strategy.as_ref().unwrap_or(&strategy).graph,
        options,
        context,
    )
}
