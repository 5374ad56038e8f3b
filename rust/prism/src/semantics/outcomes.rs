//! Applies compiled updates to a state, which gives its successors with their probabilities.

use super::node::{Fault, Valuation, select_branch};
use super::state::Variable;
use super::update::{Factor, Update};
use crate::error::format_count;
use crate::explicit::PROBABILITY_TOLERANCE;

/// The maximum number of outcomes of one choice, before equal successors are merged.
const MAX_OUTCOME_COUNT: usize = 4_000_000;

#[derive(Debug)]
pub enum UpdateFault {
    Expression(Fault),
    OutOfRange { variable: usize, value: i32 },
    InvalidWeight(f64),
    WeightSum(f64),
    EmptyRange,
    TooManyOutcomes,
}

impl From<Fault> for UpdateFault {
    fn from(fault: Fault) -> Self {
        Self::Expression(fault)
    }
}

impl UpdateFault {
    pub fn describe(&self, variables: &[Variable]) -> String {
        match *self {
            Self::Expression(fault) => fault.to_string(),
            Self::OutOfRange { variable, value } => {
                let Variable { name, field, .. } = variables[variable];
                format!("{name}'={value} is out of the range [{}..{}]", field.low, field.high)
            }
            Self::InvalidWeight(weight) => format!("the probability {weight} is not from 0 to 1"),
            Self::WeightSum(sum) => format!("the probabilities sum to {sum}, and not to 1"),
            Self::EmptyRange => "the range of unif is empty".into(),
            Self::TooManyOutcomes => {
                format!("the outcomes pass the limit of {}", format_count(MAX_OUTCOME_COUNT))
            }
        }
    }
}

type Result<T> = std::result::Result<T, UpdateFault>;

/// A stack of packed successor states with their probabilities.
pub struct Outcomes<'a> {
    variables: &'a [Variable<'a>],
    word_count: usize,
    words: Vec<u64>,
    pub probabilities: Vec<f64>,
}

impl<'a> Outcomes<'a> {
    pub fn new(variables: &'a [Variable<'a>], word_count: usize) -> Self {
        Self { variables, word_count, words: Vec::new(), probabilities: Vec::new() }
    }

    /// Makes `state` the only outcome.
    pub fn reset(&mut self, state: &[u64]) {
        self.words.clear();
        self.words.extend(state.iter().copied());
        self.probabilities.clear();
        self.probabilities.push(1.0);
    }

    #[inline]
    pub fn get_state(&self, index: usize) -> &[u64] {
        &self.words[index * self.word_count..][..self.word_count]
    }

    /// Pushes a copy of the outcome `index`, with its probability multiplied by `weight`.
    #[inline]
    fn push_copy(&mut self, index: usize, weight: f64) -> Result<usize> {
        if self.probabilities.len() >= MAX_OUTCOME_COUNT {
            return Err(UpdateFault::TooManyOutcomes);
        }
        for word in index * self.word_count..(index + 1) * self.word_count {
            self.words.push(self.words[word]);
        }
        self.probabilities.push(self.probabilities[index] * weight);
        Ok(self.probabilities.len() - 1)
    }

    #[inline]
    fn assign(&mut self, index: usize, variable: usize, value: i32) -> Result<()> {
        let field = self.variables[variable].field;
        if !(field.low..=field.high).contains(&value) {
            return Err(UpdateFault::OutOfRange { variable, value });
        }
        field.write(&mut self.words[index * self.word_count..], value);
        Ok(())
    }

    /// Replaces each outcome from the index `start` on with its successors under `update`.
    /// `current` holds the values of the variables before the step.
    pub fn apply(&mut self, update: &Update, start: usize, current: &[f64]) -> Result<()> {
        let end = self.probabilities.len();
        match update {
            Update::Assignment { variable, value } => {
                for index in start..end {
                    let value =
                        value.evaluate(&Valuation { current, next: self.get_state(index) })?;
                    self.assign(index, *variable, value as i32)?;
                }
            }
            Update::Product(factors) => {
                for Factor { update, .. } in factors {
                    self.apply(update, start, current)?;
                }
            }
            _ => {
                for index in start..end {
                    self.push_successors(update, index, current)?;
                }
                self.words.drain(start * self.word_count..end * self.word_count);
                self.probabilities.drain(start..end);
            }
        }
        Ok(())
    }

    fn push_successors(&mut self, update: &Update, index: usize, current: &[f64]) -> Result<()> {
        let valuation = Valuation { current, next: self.get_state(index) };
        match update {
            Update::Uniform { variable, low, high } => {
                let (low, high) = (low.evaluate(&valuation)?, high.evaluate(&valuation)?);
                if low > high {
                    return Err(UpdateFault::EmptyRange);
                }
                for value in low as i32..=high as i32 {
                    let copy = self.push_copy(index, 1.0 / (high - low + 1.0))?;
                    self.assign(copy, *variable, value)?;
                }
            }
            Update::Sum(terms) => {
                let mut sum = 0.0;
                for term in terms {
                    let valuation = Valuation { current, next: self.get_state(index) };
                    let weight = term.weight.evaluate(&valuation)?;
                    if weight > 0.0 {
                        let copy = self.push_copy(index, weight)?;
                        self.apply(&term.update, copy, current)?;
                        sum += weight;
                    } else if !(-4.0 * f64::EPSILON..=0.0).contains(&weight) {
                        // A weight such as 1-0.9-0.1 is negative by rounding alone.
                        return Err(UpdateFault::InvalidWeight(weight));
                    }
                }
                if (sum - 1.0).abs() > PROBABILITY_TOLERANCE {
                    return Err(UpdateFault::WeightSum(sum));
                }
            }
            Update::Conditional { branches, otherwise } => {
                let branch = select_branch(branches, otherwise, &valuation)?;
                let copy = self.push_copy(index, 1.0)?;
                self.apply(branch, copy, current)?;
            }
            Update::Assignment { .. } | Update::Product(_) => {
                unreachable!("`apply` handles assignments and products in place")
            }
        }
        Ok(())
    }
}
