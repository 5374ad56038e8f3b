//! Validates and rescales the probabilities of the chance nodes in a text file.

use super::{LoadedProblem, ReadOptions};
use crate::model::pomdp::is_one_within_rounding;
use crate::model::tree::{CHANCE_TOLERANCE, TreeBuilder, compute_missing_mass, normalize};
use crate::{Error, Problem, Result};

/// Suggests `normalize_chance` if probabilities with this `sum` can be rescaled.
pub fn suggest_normalization(error: Error, sum: f64) -> Error {
    if sum > 0.0 { error.suggest("normalize_chance", None, "rescales them") } else { error }
}

/// The meaning that a format gives to probabilities that sum to less than 1.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MissingMassPolicy {
    Reject,
    ZeroPayoff,
}

pub struct ChanceValidator {
    pub always_normalize: bool,
    missing_mass_policy: MissingMassPolicy,
    /// The warning about the first chance node with missing mass.
    warning: Option<String>,
}

impl ChanceValidator {
    pub fn new(options: &ReadOptions, missing_mass_policy: MissingMassPolicy) -> Self {
        Self { always_normalize: options.normalize_chance, missing_mass_policy, warning: None }
    }

    /// Validates the `probabilities` of the chance node in `line`. Rescales them if their sum is
    /// within `rounding_bound` of 1, which is the total rounding error bound of the printed
    /// numbers.
    pub fn validate_node(
        &mut self,
        probabilities: &mut [f64],
        rounding_bound: f64,
        line: u64,
        describe_node: impl Fn() -> String,
    ) -> Result<()> {
        let sum = probabilities.iter().sum::<f64>();
        let missing_mass = compute_missing_mass(probabilities);
        let describe_sum = || format!("the probabilities at {} sum to {sum}", describe_node());
        if let Some(probability) = probabilities.iter().find(|&&probability| probability < 0.0) {
            let reason = format!("probability {probability} at {} is negative", describe_node());
            return Err(Error::at_line(line, reason));
        }
        if self.always_normalize && !(sum > 0.0 && sum.is_finite()) {
            let reason = format!("{}, so they cannot be rescaled", describe_sum());
            return Err(Error::at_line(line, reason));
        }
        if self.always_normalize || missing_mass.abs() <= CHANCE_TOLERANCE {
            return Ok(());
        }
        if is_one_within_rounding(sum, rounding_bound) {
            normalize(probabilities);
        } else if missing_mass > 0.0 && self.missing_mass_policy == MissingMassPolicy::ZeroPayoff {
            self.warning.get_or_insert_with(|| {
                format!(
                    "line {line}: {}. They stay as written, and the missing mass has payoff 0. To \
                     rescale them instead, pass normalize_chance=True (--normalize-chance)",
                    describe_sum()
                )
            });
        } else {
            let error = Error::at_line(line, format!("{}, not 1", describe_sum()));
            return Err(suggest_normalization(error, sum));
        }
        Ok(())
    }

    /// Rescales all chance nodes unless one has accepted missing mass, and validates the tree.
    pub fn finish_tree(self, mut builder: TreeBuilder) -> Result<LoadedProblem> {
        if self.warning.is_none() {
            builder.normalize_chance();
        }
        Ok(LoadedProblem::new(Problem::Tree(builder.finish()?), self.warning.into_iter().collect()))
    }
}
