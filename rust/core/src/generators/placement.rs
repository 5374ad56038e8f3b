//! Samples or enumerates placements of vertex-disjoint subgroups in a graph.
//!
//! An *embedding* of a shape is a vertex set that contains all edges of the shape. A *placement*
//! has one embedding for each subgroup. All searches share a step limit, so they terminate.

use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;

use super::network::Network;
use super::{check_count, check_payoff};
use crate::numerics::rng::Rng;
use crate::runtime::error::{quote_text, require};
use crate::{Error, Result};

const MAX_SEARCH_STEPS: usize = 3_000_000;
const MAX_PLACEMENT_COUNT: usize = 200_000;
/// Bounds the recursion depth of `PlacementSearch::enumerate_placements`.
const MAX_SUBGROUP_COUNT: usize = 32;
/// Bounds the recursion depth of `PlacementSearch::enumerate_embeddings`.
const MAX_SUBGROUP_SIZE: usize = 32;
/// Rejection sampling stops after this many consecutive samples that add no new placement.
const MAX_CONSECUTIVE_REJECTIONS: usize = 20_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    Line,
    Cycle,
    Clique,
    /// A center vertex with [`Subgroup::size`] neighbors.
    Star,
}

impl FromStr for Shape {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name {
            "line" => Ok(Self::Line),
            "cycle" => Ok(Self::Cycle),
            "clique" => Ok(Self::Clique),
            "star" => Ok(Self::Star),
            _ => Err(Error::Argument {
                name: "shape",
                reason: format!("must be line, cycle, clique or star, not {}", quote_text(name)),
            }),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Subgroup {
    pub shape: Shape,
    pub size: usize,
    /// The reward for hitting one of the subgroup's vertices.
    pub value: f64,
}

#[derive(Clone, Debug)]
pub enum Subgroups {
    /// The same subgroups in every placement.
    Fixed(Vec<Subgroup>),
    /// Subgroups sampled anew for each placement, from inclusive ranges.
    Sampled { count: (usize, usize), shapes: Vec<Shape>, sizes: (usize, usize), values: (i64, i64) },
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct PlacedSubgroup {
    /// The subgroup's vertex indices, in ascending order.
    pub vertices: Vec<usize>,
    /// The bits of [`Subgroup::value`], which give the struct a total order.
    value_bits: u64,
}

impl PlacedSubgroup {
    fn new(vertices: &[usize], value: f64) -> Self {
        Self { vertices: vertices.to_vec(), value_bits: value.to_bits() }
    }

    pub fn value(&self) -> f64 {
        f64::from_bits(self.value_bits)
    }
}

/// Disjoint subgroups. A complete placement is sorted, so that equivalent placements are equal.
pub type Placement = Vec<PlacedSubgroup>;

fn check_range(name: &'static str, (low, high): (usize, usize), max_value: usize) -> Result<()> {
    let is_valid = 1 <= low && low <= high && high <= max_value;
    require!(is_valid, name, "must lie within 1 to {max_value}, not {low} to {high}");
    Ok(())
}

/// Returns a uniform sample from `low..=high`.
fn sample_inclusive(rng: &mut Rng, (low, high): (usize, usize)) -> usize {
    low + rng.sample_index(high - low + 1)
}

impl Subgroups {
    fn validate(&self) -> Result<()> {
        const COUNT_NAME: &str = "the number of subgroups";
        match self {
            Self::Fixed(subgroups) => {
                check_range(COUNT_NAME, (subgroups.len(), subgroups.len()), MAX_SUBGROUP_COUNT)?;
                subgroups.iter().try_for_each(|subgroup| {
                    check_range("size", (subgroup.size, subgroup.size), MAX_SUBGROUP_SIZE)?;
                    check_payoff("value", subgroup.value)
                })
            }
            Self::Sampled { count, shapes, sizes, values: (low, high) } => {
                require!(!shapes.is_empty(), "shapes", "needs at least one shape");
                let is_valid_range = low <= high && high.abs_diff(*low) < 1 << 53;
                require!(is_valid_range, "values", "must be (low, high), not ({low}, {high})");
                check_range(COUNT_NAME, *count, MAX_SUBGROUP_COUNT)?;
                check_range("sizes", *sizes, MAX_SUBGROUP_SIZE)
            }
        }
    }

    fn sample_subgroups(&self, rng: &mut Rng) -> Vec<Subgroup> {
        match self {
            Self::Fixed(subgroups) => subgroups.clone(),
            Self::Sampled { count, shapes, sizes, values: (min_value, max_value) } => {
                // A constant count consumes no random draw. The suite's instances depend on that.
                let count =
                    if count.0 == count.1 { count.0 } else { sample_inclusive(rng, *count) };
                let value_offsets = (0, (max_value - min_value) as usize);
                let subgroups = (0..count).map(|_| Subgroup {
                    shape: *rng.choose(shapes),
                    size: sample_inclusive(rng, *sizes),
                    value: (min_value + sample_inclusive(rng, value_offsets) as i64) as f64,
                });
                subgroups.collect()
            }
        }
    }

    /// Returns `sample_count` distinct random placements, or all placements for `None`.
    ///
    /// If rejection sampling stalls on fixed subgroups, samples from their full enumeration.
    pub(super) fn generate_placements(
        &self,
        network: &Network,
        sample_count: Option<usize>,
        rng: &mut Rng,
    ) -> Result<Vec<Placement>> {
        self.validate()?;
        let mut search = PlacementSearch { network, embeddings: BTreeMap::new(), step_count: 0 };
        let mut placements = BTreeSet::new();
        if let Some(sample_count) = sample_count {
            check_count("placements", sample_count, 1..=MAX_PLACEMENT_COUNT)?;
            let mut rejection_count = 0;
            while placements.len() < sample_count && rejection_count < MAX_CONSECUTIVE_REJECTIONS {
                let placement = search.sample_placement(&self.sample_subgroups(rng), rng)?;
                let is_new = placement.is_some_and(|placement| placements.insert(placement));
                rejection_count = if is_new { 0 } else { rejection_count + 1 };
            }
            if placements.len() == sample_count {
                return Ok(placements.into_iter().collect());
            }
        }
        match self {
            Self::Fixed(subgroups) => {
                search.enumerate_placements(subgroups, &mut Vec::new(), &mut placements)?;
            }
            Self::Sampled { .. } => {
                require!(sample_count.is_some(), "placements", "is required for sampled subgroups");
            }
        }
        require!(
            !placements.is_empty(),
            "subgroups",
            "the subgroups do not fit the graph without overlapping"
        );
        let mut placements: Vec<_> = placements.into_iter().collect();
        if let Some(sample_count) = sample_count {
            let placement_count = placements.len();
            require!(
                placement_count >= sample_count,
                "placements",
                "found only {placement_count} distinct placements, not {sample_count}"
            );
            rng.shuffle(&mut placements);
            placements.truncate(sample_count);
        }
        Ok(placements)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct EmbeddingKey {
    shape: Shape,
    size: usize,
}

struct PlacementSearch<'a> {
    network: &'a Network,
    /// A cache of all embeddings of each shape and size, as sorted vertex lists.
    embeddings: BTreeMap<EmbeddingKey, Vec<Vec<usize>>>,
    step_count: usize,
}

fn has_overlap(placement: &Placement, embedding: &[usize]) -> bool {
    placement
        .iter()
        .flat_map(|subgroup| &subgroup.vertices)
        .any(|vertex| embedding.contains(vertex))
}

impl PlacementSearch<'_> {
    fn count_step(&mut self) -> Result<()> {
        self.step_count += 1;
        require!(
            self.step_count <= MAX_SEARCH_STEPS,
            "subgroups",
            "the search for placements exceeded its limit of {MAX_SEARCH_STEPS} steps; \
             use smaller shapes, a smaller graph or a number of sampled placements"
        );
        Ok(())
    }

    /// Returns the embeddings of a subgroup's shape, which the first call enumerates.
    fn get_embeddings(&mut self, subgroup: &Subgroup) -> Result<&[Vec<usize>]> {
        let Subgroup { shape, size, .. } = *subgroup;
        let key = EmbeddingKey { shape, size };
        if !self.embeddings.contains_key(&key) {
            let mut embeddings = BTreeSet::new();
            let vertex_count = size + usize::from(shape == Shape::Star);
            if vertex_count <= self.network.vertex_count() {
                for first_vertex in 0..self.network.vertex_count() {
                    let prefix = &mut vec![first_vertex];
                    self.enumerate_embeddings(shape, vertex_count, prefix, &mut embeddings)?;
                }
            }
            self.embeddings.insert(key, embeddings.into_iter().collect());
        }
        Ok(&self.embeddings[&key])
    }

    /// Inserts into `embeddings` every extension of `prefix` to a `shape` with `vertex_count`
    /// vertices, by backtracking.
    fn enumerate_embeddings(
        &mut self,
        shape: Shape,
        vertex_count: usize,
        prefix: &mut Vec<usize>,
        embeddings: &mut BTreeSet<Vec<usize>>,
    ) -> Result<()> {
        let network = self.network;
        let first_vertex = prefix[0];
        let last_vertex = prefix[prefix.len() - 1];
        if prefix.len() == vertex_count {
            let needs_closing_edge = shape == Shape::Cycle && vertex_count >= 3;
            if !needs_closing_edge || network.has_edge(first_vertex, last_vertex) {
                let mut embedding = prefix.clone();
                embedding.sort_unstable();
                embeddings.insert(embedding);
            }
            return Ok(());
        }
        let source = if shape == Shape::Star { first_vertex } else { last_vertex };
        for &candidate in &network.neighbors[source] {
            self.count_step()?;
            let is_valid_extension = match shape {
                Shape::Line | Shape::Cycle => !prefix.contains(&candidate),
                Shape::Clique => {
                    candidate > last_vertex
                        && prefix.iter().all(|&vertex| network.has_edge(vertex, candidate))
                }
                Shape::Star => prefix.len() == 1 || candidate > last_vertex,
            };
            if is_valid_extension {
                prefix.push(candidate);
                self.enumerate_embeddings(shape, vertex_count, prefix, embeddings)?;
                prefix.pop();
            }
        }
        Ok(())
    }

    /// Samples an embedding uniformly for each subgroup. Returns `None` if a subgroup has no
    /// embedding, or if two embeddings overlap.
    fn sample_placement(
        &mut self,
        subgroups: &[Subgroup],
        rng: &mut Rng,
    ) -> Result<Option<Placement>> {
        self.count_step()?;
        let mut placement = Placement::new();
        for subgroup in subgroups {
            let embeddings = self.get_embeddings(subgroup)?;
            match embeddings.get(rng.sample_index(embeddings.len())) {
                Some(embedding) if !has_overlap(&placement, embedding) => {
                    placement.push(PlacedSubgroup::new(embedding, subgroup.value));
                }
                _ => return Ok(None),
            }
        }
        placement.sort_unstable();
        Ok(Some(placement))
    }

    /// Inserts into `placements` every extension of `prefix` by `subgroups`, by backtracking.
    fn enumerate_placements(
        &mut self,
        subgroups: &[Subgroup],
        prefix: &mut Placement,
        placements: &mut BTreeSet<Placement>,
    ) -> Result<()> {
        let Some((subgroup, remaining_subgroups)) = subgroups.split_first() else {
            let mut placement = prefix.clone();
            placement.sort_unstable();
            placements.insert(placement);
            require!(
                placements.len() <= MAX_PLACEMENT_COUNT,
                "placements",
                "more than {MAX_PLACEMENT_COUNT} exist; specify the number to sample"
            );
            return Ok(());
        };
        let embedding_count = self.get_embeddings(subgroup)?.len();
        require!(
            embedding_count > 0,
            "subgroups",
            "a {} of size {} does not fit the graph",
            format!("{:?}", subgroup.shape).to_lowercase(),
            subgroup.size
        );
        for index in 0..embedding_count {
            self.count_step()?;
            let embedding = &self.get_embeddings(subgroup)?[index];
            if !has_overlap(prefix, embedding) {
                prefix.push(PlacedSubgroup::new(embedding, subgroup.value));
                self.enumerate_placements(remaining_subgroups, prefix, placements)?;
                prefix.pop();
            }
        }
        Ok(())
    }
}
