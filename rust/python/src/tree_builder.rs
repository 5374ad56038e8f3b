//! Builds a tree from the nodes that Python code pushes in preorder.

use irrs_core::SolveContext;
use irrs_core::io::{LeafPayoffRecorder, PayoffSelection};
use irrs_core::model::infosets::{ActionSetId, Infoset, InfosetId, Labels};
use irrs_core::model::tree;
use pyo3::prelude::*;

use crate::error::convert_error;
use crate::problem::Problem;

#[pyclass(module = "irrs._core")]
pub struct TreeBuilder {
    builder: tree::TreeBuilder,
    recorder: LeafPayoffRecorder,
}

/// The players whose payoffs add up to the utility. `None` in its place selects the common payoff.
#[derive(FromPyObject)]
pub struct PlayerSelection {
    players: Vec<usize>,
    /// Whether the selection is all players except `players`, which then has at most one entry.
    is_complement: bool,
}

pub fn convert_selection(selection: Option<PlayerSelection>) -> PayoffSelection {
    let Some(PlayerSelection { players, is_complement }) = selection else {
        return PayoffSelection::Common;
    };
    match (is_complement, players.first()) {
        (false, _) => PayoffSelection::Players(players),
        (true, Some(&adversary)) => PayoffSelection::AllExcept(adversary),
        (true, None) => PayoffSelection::Sum,
    }
}

/// Returns the utility of a leaf at which the players get `payoffs`.
#[pyfunction]
pub fn compute_utility(payoffs: Vec<f64>, players: Option<PlayerSelection>) -> PyResult<f64> {
    convert_selection(players).compute_utility(&payoffs).map_err(convert_error)
}

/// Returns the weight of each player's payoff in the utility.
#[pyfunction]
pub fn compute_player_weights(player_count: usize, players: Option<PlayerSelection>) -> Vec<f64> {
    convert_selection(players).to_weights(player_count)
}

#[pymethods]
impl TreeBuilder {
    #[new]
    fn new(title: String, players: Option<PlayerSelection>) -> Self {
        let builder =
            tree::TreeBuilder { labels: Labels::with_title(title), ..tree::TreeBuilder::default() };
        Self { builder, recorder: LeafPayoffRecorder::new(convert_selection(players)) }
    }

    fn add_action_set(&mut self, labels: Vec<String>) -> u32 {
        self.builder.labels.add_action_set(labels).0
    }

    fn add_agent(&mut self, name: String) {
        self.builder.labels.agents.push(name.into());
    }

    fn add_infoset(&mut self, name: String, action_set: u32, agent: u32) -> u32 {
        self.builder
            .labels
            .push_infoset(Infoset { name, action_set: ActionSetId(action_set), agent, view: None })
            .0
    }

    /// Adds a leaf. `payoffs` has an entry for each player.
    fn push_leaf(&mut self, payoffs: Vec<f64>) -> PyResult<()> {
        self.builder.push_leaf(self.recorder.record_leaf(&payoffs).map_err(convert_error)?);
        Ok(())
    }

    fn push_chance(&mut self, action_set: u32, probabilities: Vec<f64>) {
        self.builder.push_chance(ActionSetId(action_set), &probabilities);
    }

    fn push_decision(&mut self, infoset: u32) {
        self.builder.push_decision(InfosetId(infoset));
    }

    /// Returns the problem. `payoff_names` has an entry for each player.
    fn finish(&mut self, py: Python, payoff_names: Vec<String>) -> PyResult<Problem> {
        let (builder, recorder) =
            (std::mem::take(&mut self.builder), std::mem::take(&mut self.recorder));
        let finish = || {
            recorder.finish(
                irrs_core::Problem::Tree(builder.finish()?),
                payoff_names,
                &SolveContext::default(),
            )
        };
        let source = py.detach(finish).map_err(convert_error)?;
        Ok(Problem::with_payoffs(source, None))
    }
}
