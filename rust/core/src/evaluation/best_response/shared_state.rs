//! The state that all searches for one best response share: the game, the QMDP bounds and the
//! transposition table.

use super::bayes_filter::WeightedNode;
use super::transposition_table::TranspositionTable;
use crate::evaluation::layered::LayeredGraph;
use crate::{Result, SolveContext};

/// One side of a game in which all other agents are fixed. The responder acts at the rules for
/// which `is_owned` holds, and maximises `sign` times the utility.
pub struct Responder<'a> {
    pub(super) game: &'a LayeredGraph,
    pub(super) weights: &'a [f64],
    pub(super) is_owned: &'a [bool],
    pub(super) sign: f64,
    /// The QMDP bound of each node.
    pub(super) upper_bounds: Vec<f64>,
    /// The root's QMDP bound with every weight replaced by its absolute value.
    pub(super) root_magnitude: f64,
    pub(super) table: TranspositionTable,
    /// The child list of [`Self::initial_node`], which contains only the root.
    root: [u32; 1],
}

impl<'a> Responder<'a> {
    pub fn new(
        game: &'a LayeredGraph,
        weights: &'a [f64],
        is_owned: &'a [bool],
        sign: f64,
        context: &SolveContext,
    ) -> Result<Self> {
        let mut upper_bounds = vec![0.0; game.num_nodes()];
        let mut maximize = |weights: &[f64], constant_value: f64| {
            upper_bounds[0] = constant_value;
            game.layers().for_each(|layer| layer.maximize(weights, is_owned, &mut upper_bounds));
            context.check_stopped().map(|()| upper_bounds[game.root() as usize])
        };
        let root_magnitude =
            maximize(&weights.iter().map(|weight| weight.abs()).collect::<Vec<_>>(), 1.0)?;
        maximize(weights, sign)?;
        Ok(Self {
            game,
            weights,
            is_owned,
            sign,
            upper_bounds,
            root_magnitude,
            table: TranspositionTable::new(),
            root: [game.root()],
        })
    }

    /// Returns a virtual node before the root, whose only action leads to the root.
    pub(super) fn initial_node(&self) -> WeightedNode<'_> {
        let group = self.game.node(self.root[0]).expect("the root is not the constant node").group;
        WeightedNode { node: self.root[0], probability: 1.0, group, children: &self.root }
    }
}
