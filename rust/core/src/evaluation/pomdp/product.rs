//! Compiles the product of a problem with memory states, for searches that treat a controller as a
//! strategy.

use crate::evaluation::{Circuit, CompileOptions};
use crate::model::graph::Graph;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::runtime::memory_limit::MemoryLimit;
use crate::{AdversarySpec, Problem, Result, SolveContext};

/// For a product with more edges, the construction time outweighs the benefit of searching it.
const MAX_PRODUCT_EDGES: f64 = 5e6;

/// Returns the estimated edge count of the product with `state_count` memory states, or `None` if
/// the product is too large.
pub fn estimate_edge_count(
    graph: &Graph,
    state_count: u32,
    adversary_spec: AdversarySpec,
) -> Option<f64> {
    let edge_count = graph.estimate_size_with_memory(state_count, adversary_spec).ok()?.edge_count;
    (edge_count <= MAX_PRODUCT_EDGES).then_some(edge_count)
}

pub struct CompiledProduct {
    pub problem: Problem,
    pub circuit: Circuit,
}

/// Returns the product with `state_count` memory states and its circuit, or `None` if the product's
/// value is unbounded or the product exceeds the memory limit.
pub fn compile_product(
    graph: &Graph,
    state_count: u32,
    adversary_spec: AdversarySpec,
    context: &SolveContext,
) -> Result<Option<CompiledProduct>> {
    let product = graph.with_memory(state_count, adversary_spec, &MemoryLimit::default(), context);
    let Some(product) = product.ignore_errors(&[ErrorKind::Unbounded, ErrorKind::TooLarge])? else {
        return Ok(None);
    };
    let problem = Problem::Graph(product);
    let circuit = Circuit::compile(&problem, CompileOptions::default(), context)?;
    Ok(Some(CompiledProduct { problem, circuit }))
}
