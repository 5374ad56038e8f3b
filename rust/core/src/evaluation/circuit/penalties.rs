//! Detects and clips big-M costs: penalties, far larger than all other rewards, that forbid an
//! action.
//!
//! A search that evaluates actions outside its current support would be dominated by these costs,
//! so it is guided by the same problem with the costs scaled down.

use crate::model::graph::Graph;
use crate::{Problem, Result, SolveContext};

/// A cost is big-M if its binary exponent exceeds that of the next smaller reward by at least this.
const MIN_BIG_M_EXPONENT_GAP: i32 = 17;
/// The exponent gap that remains after clipping.
const CLIPPED_EXPONENT_GAP: i32 = 7;
/// The number of biased exponents of an `f64`.
const EXPONENT_COUNT: usize = 2048;

fn get_exponent(reward: f64) -> usize {
    (reward.abs().to_bits() >> 52) as usize
}

/// Returns the scale factor for the costs of each binary exponent, or `None` if all factors are 1.
fn compute_scale_factors(rewards: impl Iterator<Item = f64>) -> Option<Vec<f64>> {
    let mut has_cost = [false; EXPONENT_COUNT];
    let mut max_reward: f64 = 0.0;
    for reward in rewards {
        has_cost[get_exponent(reward)] |= reward < 0.0;
        max_reward = max_reward.max(reward);
    }
    let mut previous_exponent = (max_reward > 0.0).then(|| get_exponent(max_reward) as i32);
    let mut factors = vec![1.0; EXPONENT_COUNT];
    let mut total_shift = 0;
    for exponent in (0..EXPONENT_COUNT as i32).filter(|&exponent| has_cost[exponent as usize]) {
        let gap = exponent - previous_exponent.unwrap_or(exponent);
        total_shift += if gap >= MIN_BIG_M_EXPONENT_GAP { gap - CLIPPED_EXPONENT_GAP } else { 0 };
        factors[exponent as usize] = 0.5f64.powi(total_shift.min(1000));
        previous_exponent = previous_exponent.max(Some(exponent));
    }
    (total_shift > 0).then_some(factors)
}

/// Returns the largest reward magnitude that is not big-M, counting rewards of either sign. Returns
/// `None` if no reward is big-M.
pub fn find_max_ordinary_reward(graph: &Graph) -> Option<f64> {
    let magnitudes = || graph.arrays().all_rewards().map(f64::abs);
    let factors = compute_scale_factors(magnitudes().map(|magnitude| -magnitude))?;
    magnitudes().filter(|&magnitude| factors[get_exponent(magnitude)] == 1.0).reduce(f64::max)
}

/// Returns `problem` with its big-M costs scaled down, preserving the ratios among costs of similar
/// magnitude, or `None` if it has none. With `either_sign`, which problems with an adversary need,
/// positive rewards are also clipped.
pub fn clip_big_m_costs(
    problem: &Problem,
    either_sign: bool,
    context: &SolveContext,
) -> Result<Option<Problem>> {
    let as_cost = |reward: f64| if either_sign { -reward.abs() } else { reward };
    let factors = match problem {
        Problem::Tree(tree) => {
            compute_scale_factors(tree.arrays().payoffs.iter().copied().map(as_cost))
        }
        Problem::Graph(graph) => compute_scale_factors(graph.arrays().all_rewards().map(as_cost)),
    };
    let Some(factors) = factors else { return Ok(None) };
    let clip_reward = |reward: &mut f64| *reward *= factors[get_exponent(*reward)];
    Ok(Some(match problem {
        Problem::Tree(tree) => {
            let mut builder = tree.arrays().clone();
            builder.payoffs.iter_mut().for_each(clip_reward);
            Problem::Tree(builder.finish()?)
        }
        Problem::Graph(graph) => {
            let mut builder = graph.arrays().clone();
            builder.payoffs.iter_mut().chain(&mut builder.rewards).for_each(clip_reward);
            clip_reward(&mut builder.start_reward);
            Problem::Graph(builder.finish(context)?)
        }
    }))
}
