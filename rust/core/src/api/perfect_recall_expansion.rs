//! Solves against an adversary with perfect recall by making each of its histories an infoset, if
//! that fits in memory.
//!
//! The solvers in `adversary` then apply, and their branch and bound can close the gap that remains
//! for a team with imperfect recall.

use super::adversary;
use super::memory::Frontier;
use crate::evaluation::{Circuit, CompileOptions, CompiledProblem};
use crate::model::controller::Controller;
use crate::model::graph::Graph;
use crate::model::infosets::InfosetId;
use crate::model::transforms::RecallProblem;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::runtime::heuristics::Heuristic;
use crate::runtime::memory_limit::MemoryLimit;
use crate::search::incumbent::Incumbent;
use crate::search::run::{Run, StoppingCriteria};
use crate::search::status::{Answer, GlobalSettings};
use crate::solvers::local::Start;
use crate::solvers::maxmin::WorstCaseValue;
use crate::solvers::maxmin::large::FixedTeamGame;
use crate::{AdversarySpec, Problem, Result, SolveContext};

/// The memory limit of the expansion.
const MAX_BYTES: f64 = 32e6;
/// The memory limit if the team also has perfect recall, in which case CFR solves the game.
const MAX_BYTES_WITH_TEAM_RECALL: f64 = 320e6;
/// The fraction of the time limit for building the expansion.
const BUILD_TIME_FRACTION: f64 = 0.25;
/// The timeout for computing the best response that is written into a projected strategy.
const RESPONSE_TIMEOUT_SECONDS: f64 = 0.2;

/// The expansion of `graph` in which the histories of `agent` are infosets.
pub struct PerfectRecallExpansion<'a> {
    graph: &'a Graph,
    agent: u32,
    problem: Problem,
    circuit: Circuit,
    /// For each infoset of `problem`, the corresponding infoset of `graph`.
    origins: Vec<InfosetId>,
}

impl<'a> PerfectRecallExpansion<'a> {
    /// Returns `None` if the expansion exceeds its memory limit or its time limit.
    pub fn new(graph: &'a Graph, agent: u32, context: &SolveContext) -> Result<Option<Self>> {
        let is_team = AdversarySpec::against(agent).compute_team_mask(graph.labels());
        let build = |context: &SolveContext| {
            let team_has_perfect_recall = graph
                .find_parent_actions_among(
                    &|infoset: &InfosetId| is_team[infoset.index()],
                    context,
                )?
                .is_some();
            let memory_limit = MemoryLimit::with_bytes(if team_has_perfect_recall {
                MAX_BYTES_WITH_TEAM_RECALL
            } else {
                MAX_BYTES
            });
            memory_limit.check_graph_size(
                "at least",
                graph.stored_node_count() as f64,
                graph.arrays().children.len() as f64,
            )?;
            let is_adversary: Vec<bool> = is_team.iter().map(|is_team| !is_team).collect();
            let RecallProblem { problem, base_infosets: origins } =
                graph.with_recall_at(&is_adversary, &memory_limit, context)?;
            let circuit = Circuit::compile(&problem, CompileOptions::default(), context)?;
            Ok(Self { graph, agent, problem, circuit, origins })
        };
        if !Heuristic::PerfectRecallExpansion.is_enabled() {
            return Ok(None);
        }
        build(&context.subcontext_fraction(BUILD_TIME_FRACTION))
            .ignore_errors(&[ErrorKind::TooLarge, ErrorKind::Interrupted])
    }

    fn compiled_problem(&self) -> CompiledProblem<'_> {
        CompiledProblem { problem: &self.problem, circuit: &self.circuit }
    }

    /// Maps the strategy `x` of the graph to a strategy of the expansion.
    fn lift_strategy(&self, x: &[f64]) -> Vec<f64> {
        self.origins
            .iter()
            .flat_map(|&origin| &x[self.graph.layout().range(origin)])
            .copied()
            .collect()
    }

    /// Maps a strategy of the expansion to one of the graph. The adversary's part becomes the best
    /// response, unless computing that is interrupted.
    fn project_strategy(
        &self,
        expanded_strategy: &[f64],
        context: &SolveContext,
    ) -> Result<Vec<f64>> {
        let mut x = self.graph.layout().uniform_strategy();
        for (actions, &origin) in self.problem.layout().ranges().zip(&self.origins) {
            x[self.graph.layout().range(origin)].copy_from_slice(&expanded_strategy[actions]);
        }
        let context = &context.without_deadline().subcontext(RESPONSE_TIMEOUT_SECONDS);
        let worst_case = FixedTeamGame::new(self.graph, self.agent, &x, context)
            .and_then(|game| game.compute_worst_case_value(context))
            .ignore_errors(&[ErrorKind::Interrupted])?;
        Ok(worst_case.map_or(x, |worst_case| worst_case.x))
    }

    pub fn solve(
        &self,
        starts: &[Start],
        criteria: &StoppingCriteria,
        context: &SolveContext,
    ) -> Result<Vec<Run>> {
        let lift_start = |start: &Start| match start {
            Start::Seed(seed) => Start::Seed(*seed),
            Start::Strategy(x) | Start::WithWarmup(x, _) => Start::Strategy(self.lift_strategy(x)),
        };
        let starts: Vec<Start> = starts.iter().map(lift_start).collect();
        let runs =
            adversary::solve(self.compiled_problem(), self.agent, &starts, criteria, context)?;
        runs.into_iter()
            .map(|run| Ok(Run { x: self.project_strategy(&run.x, context)?, ..run }))
            .collect()
    }

    pub fn solve_global(
        &self,
        start: Option<&[f64]>,
        settings: GlobalSettings,
        context: &SolveContext,
    ) -> Result<Answer<WorstCaseValue>> {
        let start = start.map(|x| self.lift_strategy(x));
        let mut answer = adversary::solve_global(
            self.compiled_problem(),
            self.agent,
            start.as_deref(),
            settings,
            context,
        )?;
        answer.best.x = self.project_strategy(&answer.best.x, context)?;
        Ok(answer)
    }

    pub fn solve_memory(
        &self,
        max_memory: u32,
        tolerance: f64,
        context: &SolveContext,
    ) -> Result<Frontier> {
        let answer =
            adversary::solve_memory(&self.problem, self.agent, max_memory, tolerance, context)?;
        let minimized = Incumbent::default();
        for mut entry in answer.best.iter().cloned() {
            let mut controller = Controller::empty(self.graph.layout().num_infosets());
            for (rules, origin) in entry.solution.rules.iter().zip(&self.origins) {
                controller.rules[origin.index()].clone_from(rules);
            }
            let controller =
                controller.with_uniform_adversary(self.graph, AdversarySpec::against(self.agent));
            entry.solution = controller.minimize(self.graph, &SolveContext::default())?.into();
            entry.state_count = entry.solution.max_state_count(self.graph.labels());
            minimized.insert(entry);
        }
        Ok(answer.map(|_| minimized.entries()))
    }
}
