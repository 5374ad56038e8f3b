//! Compiles a problem to a circuit: a single segment of merged nodes, or blocks for a tree with too
//! few equal subtrees.

use super::cyclic::{CyclicSystem, Exit};
use super::partition::{Partition, partition_tree};
use super::penalties::clip_big_m_costs;
use super::segment::{BuiltSegment, Link, SegmentBuilder};
use super::variables::{ParallelEdgeMerger, VariableTerm, Variables};
use super::{Block, Circuit, RootLink};
use crate::evaluation::fold::{FoldedGraph, Term};
use crate::evaluation::tractable::TractableClass;
use crate::model::graph::TerminationInfo;
use crate::model::infosets::Layout;
use crate::model::tree::Tree;
use crate::numerics::simd::Isa;
use crate::runtime::heuristics::Heuristic;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Problem, Result, SolveContext};

/// The maximum number of parts. It is large because a sparse strategy concentrates the work in a
/// few parts.
const MAX_PARTS: usize = 96;

/// Compiler options. Only tests change them, to cover every code path with small trees.
#[derive(Clone, Copy, Debug)]
pub struct CompileOptions {
    pub merge_equal_nodes: bool,
    /// The number of nodes per block.
    pub nodes_per_block: usize,
    /// The minimum ratio of a part's number of coefficients to the length of its gradient.
    pub min_part_size_ratio: usize,
    /// Overrides the graph's typical episode length, which guides the factorisation of cycles.
    pub episode_length: Option<f64>,
    pub isa: Isa,
    /// Whether a pass may evaluate eight strategies at once.
    pub use_eight_lanes: bool,
}

impl Default for CompileOptions {
    fn default() -> Self {
        let isa = Isa::selected();
        let use_eight_lanes = isa.is_wide() && Heuristic::EightLanes.is_enabled();
        Self {
            merge_equal_nodes: true,
            nodes_per_block: 8192,
            min_part_size_ratio: 256,
            episode_length: None,
            isa,
            use_eight_lanes,
        }
    }
}

struct CircuitWithGraph {
    circuit: Circuit,
    /// The folded graph from which the circuit was built. `None` for a tree in blocks.
    folded: Option<FoldedGraph>,
}

impl Circuit {
    pub fn compile(
        problem: &Problem,
        options: CompileOptions,
        context: &SolveContext,
    ) -> Result<Self> {
        let payoff_range = problem.payoff_range();
        let clipped = (payoff_range.0 < 0.0)
            .then(|| clip_big_m_costs(problem, false, context))
            .transpose()?
            .flatten();
        let CircuitWithGraph { mut circuit, folded } =
            Self::fold_and_lay_out(problem, options, context)?;
        circuit.payoff_range = clipped.as_ref().map_or(payoff_range, Problem::payoff_range);
        circuit.tractable_class =
            TractableClass::detect(problem, folded, clipped.is_some(), context)?;
        if let Some(clipped) = clipped {
            circuit.clipped =
                Some(Box::new(Self::fold_and_lay_out(&clipped, options, context)?.circuit));
        }
        // A tractable problem may never need the symbolic factorisation, so it is computed lazily.
        if let (Some(cyclic_system), None) = (&circuit.cyclic_system, &circuit.tractable_class) {
            circuit.size += cyclic_system.pattern.estimate_solve_cost(context)?;
        }
        Ok(circuit)
    }

    /// Folds `problem` and lays out its nodes, without analysing its payoffs or tractability.
    fn fold_and_lay_out(
        problem: &Problem,
        options: CompileOptions,
        context: &SolveContext,
    ) -> Result<CircuitWithGraph> {
        let layout = problem.layout();
        let mut termination = None;
        let folded = match problem {
            Problem::Graph(graph) => {
                let (node_count, edge_count) =
                    (graph.stored_node_count(), graph.arrays().children.len());
                MemoryLimit::default().check_circuit_size(node_count as f64, edge_count as f64)?;
                termination = graph.termination_info().map(|info| TerminationInfo {
                    typical_length: options.episode_length.unwrap_or(info.typical_length),
                    ..info
                });
                Some(FoldedGraph::from_graph_merged(graph, context)?)
            }
            Problem::Tree(tree) => options
                .merge_equal_nodes
                .then(|| FoldedGraph::from_tree_merged(tree, context))
                .transpose()?
                .flatten(),
        };
        let circuit = match (&folded, problem) {
            (Some(folded), _) => {
                Self::from_folded_graph(folded, layout, termination, options, context)?
            }
            (None, Problem::Tree(tree)) => Self::from_partitioned_tree(tree, options, context)?,
            (None, Problem::Graph(_)) => unreachable!("a graph is always folded"),
        };
        Ok(CircuitWithGraph { circuit, folded })
    }

    /// Builds a single segment, since nodes with several parents cannot be partitioned into blocks.
    /// `termination` is `Some` if the graph has cycles.
    fn from_folded_graph(
        folded: &FoldedGraph,
        layout: &Layout,
        termination: Option<TerminationInfo>,
        options: CompileOptions,
        context: &SolveContext,
    ) -> Result<Self> {
        let mut edge_merger = ParallelEdgeMerger::new(layout);
        if termination.is_none() {
            edge_merger.find_sums(folded, context)?;
        }
        let variables = edge_merger.build_variables(folded);
        let mut builder = SegmentBuilder::new(&variables.layout);
        let mut links = Vec::new();
        let mut exits = Vec::new();
        for (node_index, node) in folded.nodes().enumerate() {
            context.check_periodically(node_index)?;
            let parent = builder.add_node(node.infoset, node.constants);
            edge_merger.merge_terms(node, &mut links);
            for &VariableTerm { variable: action, term: Term { child, weight, .. } } in &links {
                builder.add_link(Link { parent, child, action }, Some(weight));
            }
            let action_infos =
                folded.action_infos.get(folded.action_range(node_index as u32)).unwrap_or_default();
            let actions = (variables.layout.range(node.infoset).start as u32..).zip(action_infos);
            for (action, info) in actions.filter(|(_, info)| info.exit_probability > 0.0) {
                exits.push(Exit { slot: parent, action, probability: info.exit_probability });
            }
        }
        if termination.is_none() {
            builder.schedule_links();
        }
        let BuiltSegment { segment: top, node_slots } = builder.finish();
        exits.iter_mut().for_each(|exit| exit.slot = node_slots[exit.slot as usize]);
        let cyclic_system =
            termination.map(|termination| CyclicSystem::new(&top, exits, termination));
        let root_links = folded
            .root
            .terms
            .iter()
            .map(|term| RootLink { slot: node_slots[term.child as usize], weight: term.weight });
        Ok(Self {
            layout: layout.clone(),
            variables,
            constant: folded.root.constant,
            root_links: root_links.collect(),
            size: top.size(),
            top,
            top_node_table: Default::default(),
            reachable_links: None,
            parts: Vec::new(),
            cyclic_system,
            payoff_range: (0.0, 0.0),
            clipped: None,
            tractable_class: None,
            exact_optimum: Default::default(),
            isa: options.isa,
            use_eight_lanes: options.use_eight_lanes,
        })
    }

    /// Builds a top segment and blocks, and distributes the blocks evenly over the parts.
    fn from_partitioned_tree(
        tree: &Tree,
        options: CompileOptions,
        context: &SolveContext,
    ) -> Result<Self> {
        let layout = tree.layout();
        let Partition { constant, root_links, top, blocks } =
            partition_tree(tree, options.nodes_per_block, context)?;
        let size = top.size() + blocks.iter().map(|block| block.segment.size()).sum::<usize>();
        let max_part_count = (size / (options.min_part_size_ratio * layout.num_actions()).max(1))
            .clamp(1, MAX_PARTS);
        let mut parts: Vec<Vec<Block>> =
            (0..max_part_count.min(blocks.len())).map(|_| Vec::new()).collect();
        let part_count = parts.len();
        let block_count = blocks.len();
        for (index, block) in blocks.into_iter().enumerate() {
            parts[index * part_count / block_count].push(block);
        }
        Ok(Self {
            layout: layout.clone(),
            variables: Variables::from_layout(layout),
            constant,
            root_links,
            top,
            top_node_table: Default::default(),
            reachable_links: None,
            parts,
            cyclic_system: None,
            size,
            payoff_range: (0.0, 0.0),
            clipped: None,
            tractable_class: None,
            exact_optimum: Default::default(),
            isa: options.isa,
            use_eight_lanes: options.use_eight_lanes,
        })
    }
}
