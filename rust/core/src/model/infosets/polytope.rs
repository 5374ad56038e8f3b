//! A product of sub-simplices: at each infoset, the convex hull of some distributions, its
//! vertices.
//!
//! Initially the vertices are the pure actions. Bisecting an edge moves one endpoint to the
//! midpoint, and the two choices of endpoint together cover the polytope. A point of a polytope has
//! a weight for each vertex. It therefore has the layout of a strategy, and a polytope is the
//! strategy space of a restricted game.

use hashbrown::HashMap;

use crate::numerics::layout::{InfosetId, Layout};
use crate::numerics::simd::add_multiple;

/// The maximum number of bisections of one infoset, up to which its vertices are exact in `f64`.
const MAX_BISECTIONS: usize = 50;

/// The vertices of each infoset that has been bisected.
pub type Vertices = HashMap<InfosetId, Vec<Vec<f64>>>;

/// Moves `moved_vertex` to the midpoint of its edge to `fixed_vertex`. Both are strategy indices of
/// one infoset.
#[derive(Clone, Copy, Debug)]
pub struct EdgeBisection {
    pub fixed_vertex: u32,
    pub moved_vertex: u32,
}

impl EdgeBisection {
    /// Returns the bisection that gives the other half.
    pub fn opposite(self) -> Self {
        Self { fixed_vertex: self.moved_vertex, moved_vertex: self.fixed_vertex }
    }

    /// Returns the weights of the same strategy after the bisection, or those of a nearby strategy
    /// if `point` lies in the other half.
    pub fn map_point(self, point: &[f64]) -> Vec<f64> {
        let (fixed_vertex, moved_vertex) = (self.fixed_vertex as usize, self.moved_vertex as usize);
        let mut mapped_point = point.to_vec();
        mapped_point[fixed_vertex] = (point[fixed_vertex] - point[moved_vertex]).max(0.0);
        mapped_point[moved_vertex] =
            point[moved_vertex] + point[fixed_vertex].min(point[moved_vertex]);
        mapped_point
    }
}

pub struct Polytope<'a> {
    layout: &'a Layout,
    bisections: &'a [EdgeBisection],
    pub vertices: Vertices,
}

impl<'a> Polytope<'a> {
    pub fn new(layout: &'a Layout, bisections: &'a [EdgeBisection]) -> Self {
        let mut vertices = Vertices::new();
        for &EdgeBisection { fixed_vertex, moved_vertex } in bisections {
            let infoset = layout.find_infoset(fixed_vertex as usize);
            let actions = layout.range(infoset);
            let make_unit_vector = |a| actions.clone().map(|b| f64::from(a == b)).collect();
            let infoset_vertices = vertices
                .entry(infoset)
                .or_insert_with(|| actions.clone().map(make_unit_vector).collect());
            let (fixed_vertex, moved_vertex) =
                (fixed_vertex as usize - actions.start, moved_vertex as usize - actions.start);
            infoset_vertices[moved_vertex] = infoset_vertices[fixed_vertex]
                .iter()
                .zip(&infoset_vertices[moved_vertex])
                .map(|(a, b)| (a + b) / 2.0)
                .collect();
        }
        Self { layout, bisections, vertices }
    }

    /// Returns the strategy that has the vertex weights `point`.
    pub fn to_strategy(&self, point: &[f64]) -> Vec<f64> {
        let mut x = point.to_vec();
        for (&infoset, infoset_vertices) in &self.vertices {
            let actions = self.layout.range(infoset);
            x[actions.clone()].fill(0.0);
            for (vertex, &weight) in infoset_vertices.iter().zip(&point[actions.clone()]) {
                add_multiple(&mut x[actions.clone()], weight, vertex);
            }
        }
        x
    }

    /// Returns the squared length of the edge between the vertices `a` and `b`, or 0 if `infoset`
    /// has reached [`MAX_BISECTIONS`].
    pub fn squared_edge_length(&self, infoset: InfosetId, [a, b]: [usize; 2]) -> f64 {
        let actions = self.layout.range(infoset);
        let Some(infoset_vertices) = self.vertices.get(&infoset) else { return 2.0 };
        let bisections = self
            .bisections
            .iter()
            .filter(|bisection| actions.contains(&(bisection.fixed_vertex as usize)));
        let coordinate_pairs =
            infoset_vertices[a - actions.start].iter().zip(&infoset_vertices[b - actions.start]);
        if bisections.count() < MAX_BISECTIONS {
            coordinate_pairs.map(|(a, b)| (a - b) * (a - b)).sum()
        } else {
            0.0
        }
    }
}
