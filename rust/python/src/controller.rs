//! A finite-state controller. Each `base` is the controller's problem, without memory states.

use std::sync::Arc;

use irrs_core::evaluation::analysis::SimulationOptions;
use irrs_core::model::controller::sparse::DefinedRule;
use irrs_core::model::controller::{Choice, Controller as CoreController};
use irrs_core::model::graph::Graph;
use irrs_core::model::infosets::InfosetId;
use irrs_core::numerics::weighted::Weighted;
use irrs_core::{Result, SolveContext};
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::analysis::{EpisodeRecord, convert_episodes};
use crate::problem::{Problem, Vector};
use crate::worker_pool::{ProgressCallback, run_job};

/// An infoset, a memory state, an action, the next memory state, and the probability of the last two.
type ChoiceRecord = (u32, u32, u32, u32, f64);

fn run_on_graph<T: Send>(
    problem: &Problem,
    progress: &ProgressCallback,
    job: impl FnOnce(&Graph, &SolveContext) -> Result<T> + Send,
) -> PyResult<T> {
    run_job(progress, |context| job(&*problem.model.to_graph(context)?, context))
}

#[pyclass(frozen, module = "irrs._core")]
pub struct Controller(pub Arc<CoreController>);

impl From<CoreController> for Controller {
    fn from(controller: CoreController) -> Self {
        Self(controller.into())
    }
}

#[pymethods]
impl Controller {
    /// The caller has checked that the indices in `choices` fit `base`.
    #[new]
    fn new(base: &Problem, choices: Vec<ChoiceRecord>) -> Self {
        let mut controller = CoreController::empty(base.model.layout().num_infosets());
        for (infoset, memory, action, next_memory, probability) in choices {
            controller.rule_mut(InfosetId(infoset), memory).push(Choice {
                action,
                next_memory,
                probability,
            });
        }
        controller.into()
    }

    #[staticmethod]
    fn from_strategy(
        problem: &Problem,
        x: PyReadonlyArray1<f64>,
        progress: &ProgressCallback,
    ) -> PyResult<Self> {
        let x = problem.copy_strategy(&x)?;
        run_on_graph(problem, progress, |graph, _| {
            Ok(CoreController::from_strategy(graph, &x).into())
        })
    }

    /// Returns the controller that draws one of `controllers` at the start, with the probabilities
    /// `weights`. `base` must have one agent.
    #[staticmethod]
    fn from_mixture(
        base: &Problem,
        controllers: Vec<PyRef<Self>>,
        weights: Vec<f64>,
        progress: &ProgressCallback,
    ) -> PyResult<Self> {
        let mixture: Vec<_> = weights
            .into_iter()
            .zip(&controllers)
            .map(|(weight, controller)| Weighted { weight, item: &*controller.0 })
            .collect();
        run_job(progress, |context| {
            let graph = base.multi_reward_model().to_graph(context)?;
            CoreController::mix_and_minimize(&mixture, &graph, context).map(Self::from)
        })
    }

    fn to_strategy<'py>(
        &self,
        problem: &Problem,
        progress: &ProgressCallback<'py>,
    ) -> PyResult<Vector<'py>> {
        let x = run_on_graph(problem, progress, |graph, _| Ok(self.0.to_strategy(graph)))?;
        Ok(PyArray1::from_vec(progress.py(), x))
    }

    /// Returns the choices of all rules, ordered by infoset and memory state.
    fn list_choices(&self) -> Vec<ChoiceRecord> {
        let choices = self.0.defined_rules().flat_map(|DefinedRule { infoset, memory, rule }| {
            rule.iter().map(move |choice| {
                (infoset.0, memory, choice.action, choice.next_memory, choice.probability)
            })
        });
        choices.collect()
    }

    /// Returns the number of memory states of each agent.
    fn count_states(&self, base: &Problem) -> Vec<u32> {
        self.0.count_states(base.model.labels())
    }

    /// Returns the minimised controller, in which an adversary plays uniformly. With `complete`,
    /// missing rules are added first.
    fn minimize(
        &self,
        base: &Problem,
        complete: bool,
        progress: &ProgressCallback,
    ) -> PyResult<Self> {
        // With a constraint or an ambiguous objective, every payoff needs its rules.
        let needs_all_payoffs =
            !base.payoffs.constraints.is_empty() || base.payoffs.is_objective_ambiguous();
        let model = if needs_all_payoffs { base.multi_reward_model() } else { &base.model };
        run_job(progress, |context| {
            let graph = &*model.to_graph(context)?;
            let controller =
                CoreController::clone(&self.0).with_uniform_adversary(graph, base.adversary_spec);
            if complete {
                controller.complete_and_minimize(graph, context)
            } else {
                controller.minimize(graph, context)
            }
        })
        .map(Self::from)
    }

    /// Returns the controller with the rules of `agent` taken from the strategy `x`.
    fn with_agent_strategy(
        &self,
        base: &Problem,
        agent: u32,
        x: PyReadonlyArray1<f64>,
        progress: &ProgressCallback,
    ) -> PyResult<Self> {
        let controller = CoreController::clone(&self.0);
        let x = base.copy_strategy(&x)?;
        run_on_graph(base, progress, |graph, _| {
            Ok(controller.with_agent_strategy(graph, agent, &x).into())
        })
    }

    fn derandomize(&self, base: &Problem, progress: &ProgressCallback) -> PyResult<Self> {
        let controller = run_job(progress, |context| {
            irrs_core::api::derandomize(base.as_request(), &self.0, context)
        })?;
        Ok(Self(controller.into()))
    }

    fn compute_value(&self, base: &Problem, progress: &ProgressCallback) -> PyResult<f64> {
        run_on_graph(base, progress, |graph, context| self.0.compute_value(graph, context))
    }

    /// Returns, in the order of `list_choices`, the expected visits to each choice's rule and the
    /// choice's action value.
    fn compute_rule_statistics(
        &self,
        base: &Problem,
        progress: &ProgressCallback,
    ) -> PyResult<Vec<(f64, f64)>> {
        run_on_graph(base, progress, |graph, context| {
            let statistics = self.0.compute_rule_statistics(graph, context)?;
            Ok(statistics.into_iter().map(|choice| (choice.visit_count, choice.q_value)).collect())
        })
    }

    fn simulate(
        &self,
        base: &Problem,
        episode_count: usize,
        seed: u64,
        progress: &ProgressCallback,
    ) -> PyResult<Vec<EpisodeRecord>> {
        let options = SimulationOptions { episode_count, seed, payoffs: &base.payoffs };
        run_job(progress, |context| {
            self.0.simulate(&*base.multi_reward_model().to_graph(context)?, options, context)
        })
        .map(convert_episodes)
    }
}
