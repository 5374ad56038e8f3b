//! One step of the joint equilibrium-based search for policies (JESP, by Nair and others) on
//! controllers.
//!
//! The input is a team's joint controller. The other agents' rules become chance nodes, which gives
//! a single-agent POMDP, and policy iteration on it approximates one agent's best response. The
//! output is the joint controller with that agent's rules replaced.

use crate::evaluation::pomdp::occupancy::ValueEstimate;
use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;
use crate::model::controller::sparse::{Controller, DecisionMakers};
use crate::model::graph::Graph;
use crate::solvers::controller::policy_iteration::{
    MdpPolicy, PointBasedPolicyIteration, RuleSelection, SingleAgentModel, SizeLimit,
};
use crate::{Result, SolveContext};

/// The estimated multiplications per node for building the responding agent's model.
const MODEL_WORK_PER_NODE: usize = 500;

pub struct JespStepResult {
    /// The value of the updated joint controller.
    pub estimate: ValueEstimate,
    /// The estimated multiplications of the step.
    pub work: f64,
}

/// A controller for the responding agent's POMDP.
struct Response {
    controller: Controller,
    estimate: ValueEstimate,
}

impl Response {
    fn from_solver(solver: &PointBasedPolicyIteration) -> Self {
        Self {
            controller: solver.extract_controller(RuleSelection::All),
            estimate: ValueEstimate { value: solver.value(), error: solver.error() },
        }
    }
}

impl Controller {
    /// Improves the rules of `agent`, with at most `max_states` memory states, while the other
    /// agents are fixed. The controller must be complete, and remains complete.
    pub fn improve_agent(
        &mut self,
        graph: &Graph,
        agent: u32,
        max_states: u32,
        seed: u64,
        context: &SolveContext,
    ) -> Result<JespStepResult> {
        let labels = graph.labels();
        let state_count = self.count_states(labels)[agent as usize] as usize;
        let product = self.build_product(graph, DecisionMakers::Agent(agent), context)?;
        let base_infosets = || product.origins.iter().map(|key| key.infoset.index());
        let agent_controller =
            Self { rules: base_infosets().map(|infoset| self.rules[infoset].clone()).collect() };
        let pomdp = SparsePomdp::new(&product.graph, context)?;
        let mdp_policy = MdpPolicy::new(&pomdp, context)?;
        let model = SingleAgentModel { pomdp: &pomdp, mdp_policy: &mdp_policy };
        let mut solver =
            PointBasedPolicyIteration::new(model, agent_controller, state_count, seed, context)?;
        let mut best_response = (solver.count_reachable_states() <= max_states as usize)
            .then(|| Response::from_solver(&solver));
        for use_rollouts in [false, seed.is_multiple_of(2), false] {
            solver.run_round(SizeLimit::Fixed(max_states as usize), use_rollouts, context)?;
            if best_response
                .as_ref()
                .is_some_and(|response| !solver.has_improved_on(response.estimate.value))
            {
                break;
            }
            best_response = Some(Response::from_solver(&solver));
        }
        let Response { controller, estimate } =
            best_response.expect("a response exists after the first round");
        for (infoset, rules) in labels.infosets.iter().zip(&mut self.rules) {
            if infoset.agent == agent {
                rules.clear();
            }
        }
        for (infoset, rules) in base_infosets().zip(controller.rules) {
            self.rules[infoset] = rules;
        }
        *self = self.complete(labels);
        let model_work = MODEL_WORK_PER_NODE * product.graph.stored_node_count()
            + 20 * graph.stored_node_count();
        Ok(JespStepResult { estimate, work: solver.take_work() + model_work as f64 })
    }
}
