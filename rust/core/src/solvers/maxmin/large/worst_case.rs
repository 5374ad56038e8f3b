//! The worst-case value of a given team strategy against an adversary with perfect recall, and that
//! adversary's best response.

use crate::evaluation::analysis::{Episode, SimulationOptions};
use crate::evaluation::best_response::{BestResponseValue, Responder, ResponseNode, ResponseTree};
use crate::evaluation::layered::{LayeredGraph, WeightedGame};
use crate::model::graph::Graph;
use crate::model::infosets::{InfosetId, Layout};
use crate::model::tree::normalize;
use crate::solvers::maxmin::worst_case_evaluator::WorstCaseValue;
use crate::{Result, SolveContext};

/// The response tree is expanded to about this many of its most probable histories.
const MAX_RESPONSE_NODES: usize = 10_000;

/// Returns the worst-case value of `x`, given the adversary's `response_value`. If that is exact,
/// the adversary's part of `x` is replaced by the best response, averaged over the histories of
/// each infoset.
pub fn build_worst_case_value(
    responder: &Responder,
    response_value: &BestResponseValue,
    layout: &Layout,
    mut x: Vec<f64>,
    context: &SolveContext,
) -> WorstCaseValue {
    if response_value.is_exact {
        let (mut response, mut action_reaches) = (ResponseTree::new(responder), vec![0.0; x.len()]);
        response.expand(MAX_RESPONSE_NODES, context);
        for &ResponseNode { rule, action, reach, .. } in &response.nodes[1..] {
            action_reaches[layout.range(InfosetId(rule)).start + action as usize] += reach;
        }
        for actions in layout.ranges() {
            let reaches = &mut action_reaches[actions.clone()];
            if reaches.iter().any(|&reach| reach > 0.0) {
                normalize(reaches);
                x[actions].copy_from_slice(reaches);
            }
        }
    }
    let (value, lower_bound, is_exact) =
        (0.0 - response_value.value, -response_value.upper_bound, response_value.is_exact);
    WorstCaseValue {
        x,
        value: if is_exact { value } else { lower_bound },
        lower_bound,
        is_exact,
        reward_magnitude: 0.0,
    }
}

/// An acyclic game in which the team's strategy is fixed and the adversary has perfect recall.
pub struct FixedTeamGame<'a> {
    graph: &'a Graph,
    game: LayeredGraph,
    weights: Vec<f64>,
    is_owned: Vec<bool>,
}

impl<'a> FixedTeamGame<'a> {
    pub fn new(
        graph: &'a Graph,
        adversary: u32,
        x: &[f64],
        context: &SolveContext,
    ) -> Result<Self> {
        let WeightedGame { game, mut weights } = WeightedGame::new(graph, context)?;
        weights[..x.len()].copy_from_slice(x);
        let is_owned =
            graph.labels().infosets.iter().map(|infoset| infoset.agent == adversary).collect();
        Ok(Self { graph, game, weights, is_owned })
    }

    fn strategy(&self) -> &[f64] {
        &self.weights[..self.graph.layout().num_actions()]
    }

    fn make_responder(&self, context: &SolveContext) -> Result<Responder<'_>> {
        Responder::new(&self.game, &self.weights, &self.is_owned, -1.0, &context.without_deadline())
    }

    /// Returns the worst-case value of the team's strategy.
    pub fn compute_worst_case_value(&self, context: &SolveContext) -> Result<WorstCaseValue> {
        let responder = &self.make_responder(context)?;
        Ok(build_worst_case_value(
            responder,
            &responder.compute_value(context),
            self.graph.layout(),
            self.strategy().to_vec(),
            context,
        ))
    }

    /// Returns the root and the most probable histories of the best response.
    pub fn compute_response(&self, context: &SolveContext) -> Result<Vec<ResponseNode>> {
        let responder = &self.make_responder(context)?;
        let mut response = ResponseTree::new(responder);
        response.expand(MAX_RESPONSE_NODES, context);
        Ok(response.nodes)
    }

    /// Simulates episodes against the best response. `graph` may differ from the game's graph only
    /// in its rewards.
    pub fn simulate(
        &self,
        graph: &Graph,
        options: SimulationOptions,
        context: &SolveContext,
    ) -> Result<Vec<Episode>> {
        let responder = &self.make_responder(context)?;
        let mut response = ResponseTree::new(responder);
        let (mut last_episode, mut last_node) = (0, ResponseTree::ROOT);
        let choose_action = |episode: usize, infoset: InfosetId| {
            self.is_owned[infoset.index()].then_some(())?;
            let parent_index = if last_episode == episode { last_node } else { ResponseTree::ROOT };
            last_node = response.find_child(parent_index, infoset.0, context)?;
            last_episode = episode;
            Some(response.nodes[last_node].action as usize)
        };
        graph.simulate_with(self.strategy(), options, choose_action, context)
    }
}
