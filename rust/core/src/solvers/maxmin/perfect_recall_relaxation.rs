//! The relaxation of a game in which the team recalls everything that any of its members has seen or done.
//!
//! Self-play converges on the relaxation. The adversary's strategy gives a good upper bound for the true game where
//! branch and price needs too many nodes. The team's strategy, projected onto the true infosets, is a candidate.

use super::game::{Game, Side};
use crate::evaluation::{Circuit, CompileOptions, CompiledProblem};
use crate::model::infosets::InfosetId;
use crate::model::transforms::RecallProblem;
use crate::model::tree::normalize;
use crate::numerics::simd::add_multiple;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Problem, Result, SolveContext};

/// With fewer actions of the adversary, the root of branch and price soon gives a better bound.
const MIN_ADVERSARY_ACTION_COUNT: usize = 100;
/// A larger tree takes too long to copy.
const MAX_NODE_COUNT: usize = 2_000_000;
/// Added to each visit count, so that an unreached infoset gets the plain mean of its refinements.
const VISIT_COUNT_OFFSET: f64 = 1e-100;

pub struct PerfectRecallRelaxation {
    problem: Problem,
    pub circuit: Circuit,
    pub team: Side,
    pub adversary: Side,
    /// For each infoset of the relaxation, the infoset of the true game that it refines.
    original_infosets: Vec<InfosetId>,
}

impl PerfectRecallRelaxation {
    /// Returns `None` unless the relaxation is useful and the problem is a tree. Perfect recall adds no nodes
    /// to a tree, but can make a graph exponentially larger.
    pub fn new(game: &Game, context: &SolveContext) -> Result<Option<Self>> {
        let is_useful = !game.team.has_perfect_recall
            && game.adversary.has_perfect_recall
            && game.adversary.sequences.actions().count() >= MIN_ADVERSARY_ACTION_COUNT
            && matches!(game.problem, Problem::Tree(tree) if tree.num_nodes() <= MAX_NODE_COUNT);
        if !is_useful {
            return Ok(None);
        }
        Self::from_game(game, context).ignore_errors(&[ErrorKind::TooLarge, ErrorKind::Interrupted])
    }

    fn from_game(game: &Game, context: &SolveContext) -> Result<Self> {
        let RecallProblem { problem, base_infosets: original_infosets } =
            game.graph.with_recall_at(&game.team.owns_infoset, &MemoryLimit::default(), context)?;
        let circuit = Circuit::compile(&problem, CompileOptions::default(), context)?;
        let Game { team, adversary, .. } = Game::new(
            CompiledProblem { problem: &problem, circuit: &circuit },
            game.adversary_index,
            game.oracle,
            context,
        )?;
        Ok(Self { problem, circuit, team, adversary, original_infosets })
    }

    /// Returns the strategy of the true `game` that averages `x` over each infoset's refinements by their visits.
    pub fn project_strategy(
        &self,
        game: &Game,
        x: &[f64],
        context: &SolveContext,
    ) -> Result<Vec<f64>> {
        let visit_counts = self.problem.compute_visits(x, context)?;
        let mut projection = vec![0.0; game.layout().num_actions()];
        for ((actions, &infoset), visit_count) in
            self.problem.layout().ranges().zip(&self.original_infosets).zip(visit_counts)
        {
            let weight = visit_count + VISIT_COUNT_OFFSET;
            add_multiple(&mut projection[game.layout().range(infoset)], weight, &x[actions]);
        }
        game.layout().ranges().for_each(|actions| normalize(&mut projection[actions]));
        Ok(projection)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::GLOBAL_SEARCH_ORACLE;
    use crate::model::tree::TreeBuilder;

    /// The team calls heads or tails twice, without recalling its first call. Then the adversary picks a side.
    fn make_two_call_game() -> Problem {
        let mut builder = TreeBuilder::default();
        builder.labels.agents = vec!["team".into(), "adversary".into()];
        let action_set = builder.labels.add_action_set(["heads", "tails"]);
        let [first_infoset, second_infoset, adversary_infoset] = ["first", "second", "side"]
            .map(|name| builder.labels.add_infoset(name.into(), action_set));
        builder.labels.infosets[adversary_infoset.index()].agent = 1;
        builder.push_decision(first_infoset);
        for first_call in 0..2 {
            builder.push_decision(second_infoset);
            for second_call in 0..2 {
                builder.push_decision(adversary_infoset);
                for side in 0..2 {
                    builder.push_leaf(f64::from(first_call == side && second_call == side));
                }
            }
        }
        Problem::Tree(builder.finish().unwrap())
    }

    #[test]
    fn only_the_team_gets_perfect_recall_and_the_projection_weights_by_visits() {
        let (problem, context) = (&make_two_call_game(), &SolveContext::default());
        let circuit = &Circuit::compile(problem, CompileOptions::default(), context).unwrap();
        let game =
            &Game::new(CompiledProblem { problem, circuit }, 1, GLOBAL_SEARCH_ORACLE, context)
                .unwrap();
        let default_relaxation = PerfectRecallRelaxation::new(game, context).unwrap();
        assert!(default_relaxation.is_none(), "the game is below MIN_ADVERSARY_ACTION_COUNT");
        let relaxation = PerfectRecallRelaxation::from_game(game, context).unwrap();
        assert!(!game.team.has_perfect_recall && relaxation.team.has_perfect_recall);

        let infosets = &relaxation.problem.labels().infosets;
        let get_distribution = |name: &str| match name {
            "first" => [0.25, 0.75],
            "second after first: heads" => [1.0, 0.0],
            "second after first: tails" => [0.0, 1.0],
            "side" => [0.4, 0.6],
            _ => panic!("unexpected infoset name {name}"),
        };
        let x: Vec<f64> =
            infosets.iter().flat_map(|infoset| get_distribution(&infoset.name)).collect();
        let value = relaxation.circuit.compute_value_and_gradient(&x, context).unwrap().value;
        assert!(infosets.len() == 4 && (value - (0.25 * 0.4 + 0.75 * 0.6)).abs() < 1e-15);
        let projection = relaxation.project_strategy(game, &x, context).unwrap();
        let expected = [0.25, 0.75, 0.25, 0.75, 0.4, 0.6];
        assert!(
            projection.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-15),
            "{projection:?}"
        );
    }
}
