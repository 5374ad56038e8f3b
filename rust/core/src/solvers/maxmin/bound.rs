//! An upper bound on the worst-case value of every team strategy in a polytope, by weak duality.
//!
//! Write `G(x)` for the minimum of `U(x, y)` over the adversary's `y`. A minimum is at most any mean,
//! so for any responses `y_j` with probabilities `p_j`,
//!
//! ```text
//! max over x in the polytope of G(x)  <=  max over x in the polytope of  sum over j of p_j U(x, y_j)
//! ```
//!
//! The right side is the optimum of a restricted game, which the oracle bounds in exact arithmetic.
//! The inequality holds for any choice of responses, and for an adversary with imperfect recall.
//!
//! For the best choice of responses, the right side is the value of a team that secretly draws its whole
//! strategy from the polytope. With perfect recall that gains nothing, so one polytope closes the gap.
//! Otherwise the gain shrinks with the square of the polytope's width.
//!
//! The restricted game is built without arithmetic, and the vertices are exact. One source of rounding remains:
//! the `p_j` and the responses must be exact distributions. So they are rounded to a grid on which sums are exact.

use super::game::{Game, ResponseMixture};
use super::restricted_game::RestrictedGame;
use crate::model::infosets::{SequenceInfoset, Vertices};
use crate::search::status::{BoundedSolution, GlobalSettings};
use crate::{Result, SolveContext};

const GRID_SPACING: f64 = f64::EPSILON;

/// Rounds probabilities that sum to about 1 to multiples of the grid spacing that sum to exactly 1. No
/// positive probability becomes 0, because any positive probability of leaving a cycle determines its value.
pub fn round_to_grid(distribution: &mut [f64]) {
    let total: f64 = distribution.iter().sum();
    distribution.iter_mut().for_each(|p| *p = (*p / total / GRID_SPACING).ceil() * GRID_SPACING);
    let missing_mass = distribution.iter().fold(1.0, |missing_mass, p| missing_mass - p);
    if let Some(max_probability) = distribution.iter_mut().max_by(|a, b| a.total_cmp(b)) {
        *max_probability += missing_mass;
    }
}

/// Returns `mixture` with its weights and its responses rounded to the grid.
pub fn round_mixture_to_grid(game: &Game, mut mixture: ResponseMixture) -> ResponseMixture {
    let mut weights: Vec<f64> = mixture.iter().map(|response| response.weight).collect();
    round_to_grid(&mut weights);
    for (response, weight) in mixture.iter_mut().zip(weights) {
        response.weight = weight;
        for SequenceInfoset { actions, .. } in game.adversary.sequences.infosets() {
            round_to_grid(&mut response.item[actions]);
        }
    }
    mixture
}

/// Returns the team's best response to `mixture` as weights of the `vertices`, with the upper bound.
/// The oracle starts from `start` and gets `timeout` seconds.
pub fn compute_upper_bound(
    game: &Game,
    vertices: &Vertices,
    mixture: ResponseMixture,
    start: &[f64],
    settings: GlobalSettings,
    timeout: f64,
    context: &SolveContext,
) -> Result<BoundedSolution> {
    let mixture = &round_mixture_to_grid(game, mixture);
    RestrictedGame { game, responder: &game.team, mixture, vertices, discount: 1.0 }
        .solve(start, settings, timeout, context)
}
