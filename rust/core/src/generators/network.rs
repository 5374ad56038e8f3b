//! The undirected graphs on which subgroup detection places its subgroups.

use crate::Result;
use crate::numerics::rng::Rng;
use crate::runtime::error::require;

const MAX_VERTEX_COUNT: usize = 2_000;

/// The specification of a [`Network`].
#[derive(Clone, Debug)]
pub enum NetworkSource {
    /// A grid graph whose vertices are numbered in row-major order.
    Grid { rows: usize, columns: usize },
    /// The Erdős–Rényi model G(n, p): `n` vertices, and each edge with probability `p`.
    Gnp { n: usize, p: f64 },
    /// The Erdős–Rényi model G(n, m): `n` vertices, and `m` uniformly sampled edges.
    Gnm { n: usize, m: usize },
    /// An edge list. Each edge is a pair of indices into `vertices`, the vertex names.
    Edges { vertices: Vec<String>, edges: Vec<(usize, usize)> },
}

pub struct Network {
    pub vertex_names: Vec<String>,
    /// The sorted adjacency list of each vertex.
    pub neighbors: Vec<Vec<usize>>,
}

impl Network {
    pub fn vertex_count(&self) -> usize {
        self.vertex_names.len()
    }

    pub fn has_edge(&self, source: usize, target: usize) -> bool {
        self.neighbors[source].binary_search(&target).is_ok()
    }
}

impl NetworkSource {
    pub(super) fn build_network(&self, rng: &mut Rng) -> Result<Network> {
        let vertex_count = match self {
            Self::Grid { rows, columns } => rows.saturating_mul(*columns),
            Self::Gnp { n, .. } | Self::Gnm { n, .. } => *n,
            Self::Edges { vertices, .. } => vertices.len(),
        };
        require!(
            (1..=MAX_VERTEX_COUNT).contains(&vertex_count),
            "graph",
            "needs 1 to {MAX_VERTEX_COUNT} vertices, not {vertex_count}"
        );
        let vertex_pairs =
            (0..vertex_count).flat_map(|i| (i + 1..vertex_count).map(move |j| (i, j)));
        let edges: Vec<(usize, usize)> = match self {
            Self::Grid { columns, .. } => vertex_pairs
                .filter(|(i, j)| j - i == *columns || j - i == 1 && j % columns > 0)
                .collect(),
            Self::Gnp { p, .. } => {
                super::check_probability("p", *p)?;
                vertex_pairs.filter(|_| rng.sample_unit() < *p).collect()
            }
            Self::Gnm { m, .. } => {
                let mut edges: Vec<_> = vertex_pairs.collect();
                let max_edge_count = edges.len();
                require!(
                    *m <= max_edge_count,
                    "m",
                    "{vertex_count} vertices hold {max_edge_count} edges at most, not {m}"
                );
                rng.shuffle(&mut edges);
                edges.truncate(*m);
                edges
            }
            Self::Edges { edges, .. } => edges.clone(),
        };
        let mut neighbors = vec![Vec::new(); vertex_count];
        for (source, target) in edges {
            require!(
                source < vertex_count && target < vertex_count && source != target,
                "graph",
                "edge ({source}, {target}) must join two different vertices below {vertex_count}"
            );
            neighbors[source].push(target);
            neighbors[target].push(source);
        }
        for adjacency_list in &mut neighbors {
            adjacency_list.sort_unstable();
            adjacency_list.dedup();
        }
        let vertex_names = match self {
            Self::Grid { columns, .. } => (0..vertex_count)
                .map(|vertex| format!("r{}c{}", vertex / columns, vertex % columns))
                .collect(),
            Self::Edges { vertices, .. } => vertices.clone(),
            _ => (0..vertex_count).map(|vertex| vertex.to_string()).collect(),
        };
        Ok(Network { vertex_names, neighbors })
    }
}
