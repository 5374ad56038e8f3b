//! Derives the team's utility from the payoffs of a game's players.

use crate::model::rewards::{MultiRewardModel, Payoffs, ProblemWithPayoffs, RewardTable};
use crate::model::value_ranges::MAX_PAYOFF;
use crate::{Error, Problem, Result, SolveContext};

/// The relative difference up to which two players' payoffs count as equal. Summing the outcomes
/// along a path may round differently for each player.
const EQUAL_PAYOFF_TOLERANCE: f64 = 1e-12;

/// The combination of the players' payoffs that the team maximises. Player numbers start at 1.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum PayoffSelection {
    /// The payoff that all players have in common. Different payoffs are an error.
    #[default]
    Common,
    /// The sum of the listed players' payoffs.
    Players(Vec<usize>),
    /// The sum of all players' payoffs.
    Sum,
    /// The sum over all players except the specified one, or the payoff of a sole player.
    AllExcept(usize),
    /// A weighted sum, with the weights from the metadata of a file that irrs wrote.
    Weighted(Vec<f64>),
}

/// Returns the first payoff that differs from `payoffs[0]` by more than rounding.
#[inline]
fn find_distinct_payoff(payoffs: &[f64]) -> Option<f64> {
    let (&first_payoff, other_payoffs) = payoffs.split_first()?;
    let tolerance = EQUAL_PAYOFF_TOLERANCE * first_payoff.abs();
    other_payoffs.iter().copied().find(|payoff| (payoff - first_payoff).abs() > tolerance)
}

impl PayoffSelection {
    /// Returns each player's weight. [`Self::compute_utility`] validates the player numbers.
    pub fn to_weights(&self, player_count: usize) -> Vec<f64> {
        let get_weight = |player: usize| match self {
            Self::Common => f64::from(player == 1),
            Self::Players(team) => f64::from(team.contains(&player)),
            Self::Sum => 1.0,
            Self::AllExcept(adversary) => f64::from(player_count == 1 || player != *adversary),
            Self::Weighted(weights) => weights[player - 1],
        };
        (1..=player_count).map(get_weight).collect()
    }

    /// Returns the team's utility at a leaf, given one payoff for each player.
    #[inline]
    pub fn compute_utility(&self, payoffs: &[f64]) -> Result<f64> {
        let first_payoff =
            *payoffs.first().ok_or_else(|| Error::invalid_input("a leaf needs a payoff".into()))?;
        let player_count = payoffs.len();
        let get_payoff = |&player: &usize| {
            payoffs.get(player.wrapping_sub(1)).ok_or_else(|| Error::Argument {
                name: "payoff",
                reason: format!(
                    "there is no player {player}; players are numbered 1 to {player_count}"
                ),
            })
        };
        let utility = match self {
            Self::Sum => payoffs.iter().sum(),
            Self::Players(team) => team.iter().map(get_payoff).sum::<Result<_>>()?,
            Self::Weighted(weights) => {
                weights.iter().zip(payoffs).map(|(weight, payoff)| weight * payoff).sum()
            }
            Self::AllExcept(_) if player_count == 1 => first_payoff,
            Self::AllExcept(adversary) => (1..)
                .zip(payoffs)
                .filter(|(player, _)| player != adversary)
                .map(|(_, payoff)| payoff)
                .sum(),
            Self::Common => match find_distinct_payoff(payoffs) {
                None => first_payoff,
                Some(other_payoff) => {
                    let reason =
                        format!("the players' payoffs differ ({first_payoff} and {other_payoff})");
                    let effect =
                        format!("maximises the payoff of player k, from 1 to {player_count}");
                    return Err(Error::invalid_input(reason)
                        .suggest("payoff", Some("k"), effect)
                        .suggest("payoff", Some("\"sum\""), "maximises their sum"));
                }
            },
        };
        let valid_range = -MAX_PAYOFF..=MAX_PAYOFF;
        match payoffs.iter().chain([&utility]).find(|payoff| !valid_range.contains(*payoff)) {
            None => Ok(utility),
            Some(payoff) => Err(Error::invalid_input(format!(
                "payoff {payoff:e} is not within the limit of ±{MAX_PAYOFF:e}"
            ))),
        }
    }
}

/// Records every player's payoff at each leaf while a tree is built.
#[derive(Default)]
pub struct LeafPayoffRecorder {
    pub selection: PayoffSelection,
    /// Whether the players have different payoffs at some recorded leaf.
    pub has_distinct_payoffs: bool,
    /// The payoff vectors, or `None` if there is only one player.
    reward_table: Option<RewardTable>,
}

impl LeafPayoffRecorder {
    pub fn new(selection: PayoffSelection) -> Self {
        Self { selection, ..Self::default() }
    }

    /// Validates a leaf's `payoffs`, and returns the number to store in the leaf: a key of the
    /// reward table, or the payoff itself if there is only one player.
    #[inline]
    pub fn record_leaf(&mut self, payoffs: &[f64]) -> Result<f64> {
        self.selection.compute_utility(payoffs)?;
        if let &[payoff] = payoffs {
            // `finish` applies the weight.
            return Ok(payoff);
        }
        self.has_distinct_payoffs |= find_distinct_payoff(payoffs).is_some();
        Ok(self.reward_table.get_or_insert_default().intern_dense(payoffs.iter().copied()))
    }

    /// Returns the problem with the team's utilities, and its named payoffs. The leaves of
    /// `indexed_problem` must hold the results of [`Self::record_leaf`].
    pub fn finish(
        self,
        indexed_problem: Problem,
        mut player_names: Vec<String>,
        context: &SolveContext,
    ) -> Result<ProblemWithPayoffs> {
        let weights = self.selection.to_weights(player_names.len());
        let multi_reward = match self.reward_table {
            Some(reward_table) => MultiRewardModel::new(indexed_problem, reward_table),
            None if weights == [1.0] => {
                let payoffs = Payoffs::single(player_names.remove(0));
                return Ok(ProblemWithPayoffs { problem: indexed_problem, payoffs });
            }
            None => MultiRewardModel::from_problem(&indexed_problem, context)?,
        };
        Payoffs::from_multi_reward(multi_reward, player_names, weights, context)
    }
}
