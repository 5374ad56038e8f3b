//! The evaluation engine: compiles a problem's utility and computes its value and gradient.
//!
//! `fold` eliminates terminal and chance nodes and merges equal nodes, `circuit` lays out the
//! result in memory and evaluates it, and `prune` restricts a circuit to the support of a sparse
//! strategy. Every rewrite is an identity of polynomials.
//!
//! - `markov` solves the linear systems of problems with cycles.
//! - `policy_iteration` and `relaxation` solve the fully observable relaxation.
//! - `tractable` detects and solves problems whose optimum needs no search.
//! - `pomdp` evaluates finite-state controllers.
//! - `layered` is a compact representation of very large games, used by `best_response`.
//! - `analysis` computes visit counts, beliefs and simulations for a given strategy.

pub mod analysis;
pub mod best_response;
mod circuit;
mod fold;
pub mod layered;
pub mod markov;
pub(crate) mod policy_iteration;
pub(crate) mod pomdp;
mod prune;
pub(crate) mod relaxation;
mod tractable;

pub use circuit::{
    BatchEvaluation, Circuit, CompileOptions, Evaluation, ScalarEvaluation, Workspace,
};
pub(crate) use circuit::{clip_big_m_costs, find_max_ordinary_reward};
pub(crate) use fold::{
    ActionInfo, FoldedGraph, FoldedNode, ROUNDINGS_PER_NODE, Root, Term, build_belief_graph,
};
pub use prune::{ConstantTracker, Pruner, Timed};
pub use tractable::is_fully_observable;

/// A problem with its circuit.
#[derive(Clone, Copy)]
pub struct CompiledProblem<'a> {
    pub problem: &'a crate::Problem,
    pub circuit: &'a Circuit,
}
