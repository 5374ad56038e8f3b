//! Evaluation and simulation of a sparse controller, at a cost that is linear in its number of
//! memory states.

use super::occupancy::{OccupancyMeasure, ValueEstimate};
use super::sparse_pomdp::SparsePomdp;
use crate::evaluation::analysis::{Episode, SimulationOptions};
use crate::model::controller::sparse::{Controller, DecisionMakers, make_missing_rule_error};
use crate::model::graph::Graph;
use crate::model::infosets::InfosetId;
use crate::{Error, Result, SolveContext};

impl Controller {
    /// Returns the expected total reward of the controller on `graph`.
    pub fn compute_value(&self, graph: &Graph, context: &SolveContext) -> Result<f64> {
        Ok(self.compute_value_with_error(graph, None, context)?.value)
    }

    /// Returns simulated episodes of the controller on `graph`. See [`Graph::simulate`].
    pub fn simulate(
        &self,
        graph: &Graph,
        options: SimulationOptions,
        context: &SolveContext,
    ) -> Result<Vec<Episode>> {
        let product = self.build_product(graph, DecisionMakers::AllAgents, context)?;
        product.graph.simulate(&product.to_strategy(self), options, context)
    }

    /// Returns the controller's value, and a bound on the error from solving the linear system.
    ///
    /// `cached_model` must be the model of `graph`, and is used only if there is a single agent. A
    /// team's rules become chance nodes of a product graph, which needs a separate model.
    pub(crate) fn compute_value_with_error(
        &self,
        graph: &Graph,
        cached_model: Option<&SparsePomdp>,
        context: &SolveContext,
    ) -> Result<ValueEstimate> {
        if graph.labels().num_agents() > 1 {
            let product = self.build_product(graph, DecisionMakers::NoAgent, context)?;
            Self::default().evaluate_single_agent(&product.graph, None, context)
        } else {
            self.evaluate_single_agent(graph, cached_model, context)
        }
    }

    fn evaluate_single_agent(
        &self,
        graph: &Graph,
        cached_model: Option<&SparsePomdp>,
        context: &SolveContext,
    ) -> Result<ValueEstimate> {
        let model = match cached_model {
            Some(model) => model,
            None => &SparsePomdp::new(graph, context)?,
        };
        match OccupancyMeasure::new(model, self, 0, context) {
            Err(Error::MissingRule { infoset, memory }) => {
                Err(make_missing_rule_error(graph.labels(), InfosetId(infoset), memory))
            }
            occupancy => occupancy?.into_exact_value(model, context),
        }
    }
}
