//! The extension `irrs._core`: conversions between Python and `irrs-core`, and no algorithms.
//!
//! A struct that derives `IntoPyObject` becomes a `dict`, and `_core.pyi` declares its keys. Records of
//! which there is one for each node, infoset, rule or episode are tuples, which convert faster.

mod analysis;
mod best_response;
mod controller;
mod error;
mod generators;
mod graph_builder;
mod io;
mod payoffs;
mod prism;
mod problem;
mod solve;
mod transforms;
mod tree_builder;
mod worker_pool;

use pyo3::prelude::*;

// No test runs on free-threaded Python, so the module does not claim to be safe without the GIL.
#[pymodule(gil_used = true)]
mod _core {
    use irrs_core::runtime::heuristics;
    use irrs_core::runtime::memory_limit;
    use irrs_core::runtime::memory_limit::MemoryLimit;
    use pyo3::prelude::*;

    #[pymodule_export]
    use super::analysis::{
        compute_beliefs, compute_controller_beliefs, compute_edt_gap, sample_trace, simulate,
    };
    #[pymodule_export]
    use super::best_response::{compute_guarantee, compute_response, simulate_against};
    #[pymodule_export]
    use super::controller::Controller;
    #[pymodule_export]
    use super::error::{ForeignFormatError, SolverError};
    #[pymodule_export]
    use super::generators::{Family, generate_phantom};
    #[pymodule_export]
    use super::graph_builder::GraphBuilder;
    #[pymodule_export]
    use super::io::{
        check_writable, from_archive, from_pomdp, load_problem, read_pomdp_sizes, write_atomically,
    };
    #[pymodule_export]
    use super::payoffs::{get_payoffs, maximize, subject_to};
    #[pymodule_export]
    use super::prism::{
        convert_storm_arrays, find_property_spans, measure_prism, read_prism, select_property,
    };
    #[pymodule_export]
    use super::problem::Problem;
    #[pymodule_export]
    use super::solve::{check_method, solve, solve_global, solve_memory, solve_tradeoff};
    #[pymodule_export]
    use super::transforms::{
        combine_problems, fix_infosets, with_memory, with_recall, without_clock, without_memory,
    };
    #[pymodule_export]
    use super::tree_builder::{TreeBuilder, compute_player_weights, compute_utility};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pymodule_export]
    const RELATIVE_OPTIMALITY_TOLERANCE: f64 =
        irrs_core::search::status::RELATIVE_OPTIMALITY_TOLERANCE;

    #[pymodule_export]
    const MAX_PAYOFF: f64 = irrs_core::model::value_ranges::MAX_PAYOFF;

    #[pymodule_export]
    const SUPPORTED_OBJECTIVES: &str = irrs_prism::SUPPORTED_OBJECTIVES;

    /// Returns the name of the SIMD instruction set in use.
    #[pyfunction]
    fn get_instruction_set() -> &'static str {
        irrs_core::numerics::simd::Isa::selected().name()
    }

    /// Disables exactly the heuristics with these names. An unknown name is an error.
    #[pyfunction]
    fn set_disabled_heuristics(names: Vec<String>) -> PyResult<()> {
        let disabled: irrs_core::Result<Vec<_>> = names.iter().map(|name| name.parse()).collect();
        heuristics::set_disabled_heuristics(&disabled.map_err(super::error::convert_error)?);
        Ok(())
    }

    /// Returns the number of bytes that this process can still allocate.
    #[pyfunction]
    fn get_free_bytes() -> f64 {
        memory_limit::read_free_bytes()
    }

    /// Raises `InputError` if a tree of `node_count` nodes exceeds `max_nodes` or the free memory.
    #[pyfunction]
    fn check_tree_size(node_count: f64, max_nodes: Option<u64>) -> PyResult<()> {
        MemoryLimit::new(max_nodes)
            .check_tree_size("at least", node_count)
            .map_err(super::error::convert_error)
    }
}
