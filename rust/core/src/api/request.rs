//! The input of every solver: a problem with its adversary, payoffs and circuit cache.

use std::borrow::Cow;
use std::sync::OnceLock;

use crate::evaluation::{Circuit, CompileOptions, CompiledProblem};
use crate::model::graph::Graph;
use crate::model::rewards::Payoffs;
use crate::runtime::error::require;
use crate::{AdversarySpec, Problem, Result, SolveContext};

#[derive(Clone, Copy)]
pub struct SolveRequest<'a> {
    pub problem: &'a Problem,
    pub adversary_spec: AdversarySpec,
    /// `None` means a single payoff without constraints.
    pub payoffs: Option<&'a Payoffs>,
    /// Compiled when a solver first needs it. The solvers for large games never do.
    pub circuit: &'a OnceLock<Circuit>,
}

pub enum AdversaryKind<'a> {
    None,
    /// The agent with this index is the adversary, and acts on its infosets.
    InfosetBased(u32),
    /// The adversary has perfect recall, which its infosets lack.
    PerfectRecall {
        agent: u32,
        graph: Box<Cow<'a, Graph>>,
    },
}

impl<'a> SolveRequest<'a> {
    /// Returns the problem with its circuit, compiling that on first use regardless of the
    /// deadline.
    pub fn get_or_compile(self, context: &SolveContext) -> Result<CompiledProblem<'a>> {
        if let Some(circuit) = self.circuit.get() {
            return Ok(CompiledProblem { problem: self.problem, circuit });
        }
        let circuit =
            Circuit::compile(self.problem, CompileOptions::default(), &context.without_deadline())?;
        Ok(CompiledProblem { problem: self.problem, circuit: self.circuit.get_or_init(|| circuit) })
    }

    /// Returns the payoffs if they have constraints.
    pub fn constrained_payoffs(self) -> Option<&'a Payoffs> {
        self.payoffs.filter(|payoffs| !payoffs.constraints.is_empty())
    }

    pub fn classify_adversary(self, context: &SolveContext) -> Result<AdversaryKind<'a>> {
        let Some(agent) = self.adversary_spec.adversary else { return Ok(AdversaryKind::None) };
        if self.adversary_spec.recall == Some(true) {
            require!(
                !self.problem.has_cycles(),
                "recall",
                "requires an acyclic problem, but the problem has cycles"
            );
            let graph = self.problem.to_graph(&context.without_deadline())?;
            if !graph.has_perfect_recall(agent, &context.without_deadline())? {
                return Ok(AdversaryKind::PerfectRecall { agent, graph: graph.into() });
            }
        }
        Ok(AdversaryKind::InfosetBased(agent))
    }
}
