//! The problem that a fixed controller of the team induces for the adversary.

use crate::evaluation::{Circuit, CompileOptions, CompiledProblem};
use crate::model::controller::sparse::{Controller, ControllerProduct, DecisionMakers};
use crate::model::graph::Graph;
use crate::numerics::layout::ValueAndGradient;
use crate::search::column_generation::PricingOracle;
use crate::solvers::maxmin::game::Game;
use crate::solvers::maxmin::worst_case_evaluator::{WorstCaseEvaluator, WorstCaseValue};
use crate::{Problem, Result, SolveContext};

/// The product of a graph with the team's controller, in which only the adversary has decisions.
pub struct InducedAdversaryProblem {
    problem: Problem,
    circuit: Circuit,
    /// For each action of `problem`, its index in a strategy of the original graph.
    original_actions: Vec<usize>,
    adversary_index: u32,
}

impl InducedAdversaryProblem {
    pub fn new(
        graph: &Graph,
        adversary_index: u32,
        controller: &Controller,
        context: &SolveContext,
    ) -> Result<Self> {
        let ControllerProduct { graph: product, origins } =
            controller.build_product(graph, DecisionMakers::Agent(adversary_index), context)?;
        let original_actions =
            origins.iter().flat_map(|key| graph.layout().range(key.infoset)).collect();
        let problem = Problem::Graph(product);
        let circuit = Circuit::compile(&problem, CompileOptions::default(), context)?;
        Ok(Self { problem, circuit, original_actions, adversary_index })
    }

    /// Evaluates the controller against the adversary's part of `y`, a strategy of the original graph.
    pub(super) fn evaluate(&self, y: &[f64], context: &SolveContext) -> Result<ValueAndGradient> {
        let response: Vec<f64> = self.original_actions.iter().map(|&action| y[action]).collect();
        let ValueAndGradient { value, gradient } =
            self.circuit.compute_value_and_gradient(&response, context)?;
        Ok(ValueAndGradient {
            value,
            gradient: self.scatter_entries(&gradient, vec![0.0; y.len()]),
        })
    }

    /// Writes `entries`, one for each action of `problem`, into `target`, which is laid out for the original graph.
    fn scatter_entries(&self, entries: &[f64], mut target: Vec<f64>) -> Vec<f64> {
        self.original_actions
            .iter()
            .zip(entries)
            .for_each(|(&action, &entry)| target[action] = entry);
        target
    }

    /// Returns the controller's worst-case value. Its `x` is `y` with the best response written into it.
    pub fn compute_worst_case_value(
        &self,
        y: Vec<f64>,
        oracle: PricingOracle<Vec<f64>>,
        tolerance: f64,
        context: &SolveContext,
    ) -> Result<WorstCaseValue> {
        let compiled = CompiledProblem { problem: &self.problem, circuit: &self.circuit };
        let game = Game::new(compiled, self.adversary_index, oracle, &context.without_deadline())?;
        let mut worst_case =
            WorstCaseEvaluator::compute_worst_case_value(game, None, tolerance, context)?;
        worst_case.x = self.scatter_entries(&worst_case.x, y);
        Ok(worst_case)
    }
}
