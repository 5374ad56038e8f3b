//! The arguments and results that all readers and writers share.

use super::PayoffSelection;
use crate::model::pomdp::PomdpOptions;
use crate::model::rewards::Payoffs;
use crate::runtime::error::require;
use crate::{AdversarySpec, Problem, Result};

/// The result of reading a file.
#[derive(Debug)]
pub struct LoadedProblem {
    pub problem: Problem,
    pub adversary_spec: AdversarySpec,
    pub payoffs: Payoffs,
    /// Messages for the user about how the reader interpreted the file.
    pub warnings: Vec<String>,
    /// Whether the players of the file have different payoffs at some leaf.
    pub has_distinct_payoffs: bool,
}

impl LoadedProblem {
    pub(super) fn new(problem: Problem, warnings: Vec<String>) -> Self {
        Self {
            problem,
            adversary_spec: AdversarySpec::default(),
            payoffs: Payoffs::default(),
            warnings,
            has_distinct_payoffs: false,
        }
    }
}

/// A borrowed problem with all the data that a writer stores.
#[derive(Clone, Copy)]
pub struct ProblemRef<'a> {
    pub problem: &'a Problem,
    pub adversary_spec: AdversarySpec,
    pub payoffs: &'a Payoffs,
}

#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    pub payoff_selection: PayoffSelection,
    /// Whether to rescale every distribution to sum to 1, regardless of its sum in the file.
    pub normalize_chance: bool,
    pub max_nodes: Option<u64>,
    pub pomdp_options: PomdpOptions,
}

impl ReadOptions {
    /// Returns an error if `horizon` or `discount` is set, which only a POMDP file supports.
    /// `memory` is accepted, because the caller can add memory to any problem.
    pub(super) fn reject_pomdp_options(&self) -> Result<()> {
        const REASON: &str = "only .pomdp and .dpomdp files support this argument";
        require!(self.pomdp_options.horizon.is_none(), "horizon", "{REASON}");
        require!(self.pomdp_options.discount.is_none(), "discount", "{REASON}");
        Ok(())
    }
}
