//! The variables that multiply a segment's links: the strategy's entries, then auxiliary variables.
//!
//! The first auxiliary variable is the action of the chance infoset, which is 1. The others are
//! sums. If several actions of a node lead to the same child with the same weight, then `x[a] v +
//! x[b] v = (x[a] + x[b]) v`, and the nodes of that infoset share the sum.

use std::borrow::Cow;
use std::ops::Range;

use hashbrown::HashMap;

use crate::evaluation::fold::{FoldedGraph, FoldedNode, Term};
use crate::model::infosets::Layout;
use crate::numerics::simd::Number;
use crate::{Result, SolveContext};

/// The minimum number of actions in a sum. A sum also needs at least two uses to save operations.
const MIN_SUM_SIZE: usize = 3;

#[derive(Clone, Debug)]
pub struct Variables {
    /// The problem's infosets, followed by one single-action infoset per auxiliary variable.
    pub layout: Layout,
    action_count: usize,
    /// The member actions of each sum.
    sums: Vec<Vec<u32>>,
}

/// A term of a folded node, with the variable that multiplies it.
#[derive(Clone, Copy)]
pub struct VariableTerm {
    pub variable: u32,
    pub term: Term,
}

/// Calls `visit` with each group of `node`'s terms that have the same child and weight.
/// `sorted_terms` is scratch space.
fn for_each_parallel_group(
    node: FoldedNode,
    sorted_terms: &mut Vec<Term>,
    visit: impl FnMut(&[Term]),
) {
    sorted_terms.clear();
    sorted_terms.extend_from_slice(node.terms);
    sorted_terms.sort_by_key(|term| (term.child, term.weight.to_bits()));
    sorted_terms.chunk_by(|a, b| a.child == b.child && a.weight == b.weight).for_each(visit);
}

/// Replaces parallel edges of a folded graph by single edges whose variable is a sum of actions.
pub struct ParallelEdgeMerger<'a> {
    layout: &'a Layout,
    /// Maps each set of actions to its sum variable, or to `None` if the set occurs only once.
    sum_variables: HashMap<Vec<u32>, Option<u32>>,
    sums: Vec<Vec<u32>>,
    sorted_terms: Vec<Term>,
    members: Vec<u32>,
}

impl<'a> ParallelEdgeMerger<'a> {
    pub fn new(layout: &'a Layout) -> Self {
        Self {
            layout,
            sum_variables: HashMap::new(),
            sums: Vec::new(),
            sorted_terms: Vec::new(),
            members: Vec::new(),
        }
    }

    fn get_first_action(&self, node: FoldedNode) -> u32 {
        let is_chance = node.infoset == self.layout.chance_infoset();
        (if is_chance { self.layout.num_actions() } else { self.layout.range(node.infoset).start })
            as u32
    }

    /// Creates a sum variable for each set of parallel actions that occurs at least twice.
    pub fn find_sums(&mut self, folded: &FoldedGraph, context: &SolveContext) -> Result<()> {
        for (step, node) in
            folded.nodes().enumerate().filter(|(_, node)| node.constants.len() >= MIN_SUM_SIZE)
        {
            context.check_periodically(step)?;
            let first_action = self.get_first_action(node);
            for_each_parallel_group(node, &mut self.sorted_terms, |terms| {
                if terms.len() < MIN_SUM_SIZE {
                    return;
                }
                self.members.clear();
                self.members.extend(terms.iter().map(|term| first_action + term.action));
                match self.sum_variables.get_mut(&self.members) {
                    None => _ = self.sum_variables.insert(self.members.clone(), None),
                    Some(variable @ None) => {
                        self.sums.push(self.members.clone());
                        *variable = Some((self.layout.num_actions() + self.sums.len()) as u32);
                    }
                    Some(_) => {}
                }
            });
        }
        Ok(())
    }

    /// Overwrites `links` with the terms of `node`, merging those whose actions form a sum.
    pub fn merge_terms(&mut self, node: FoldedNode, links: &mut Vec<VariableTerm>) {
        let first_action = self.get_first_action(node);
        let to_unmerged =
            |&term: &Term| VariableTerm { variable: first_action + term.action, term };
        links.clear();
        if self.sums.is_empty() || node.constants.len() < MIN_SUM_SIZE {
            return links.extend(node.terms.iter().map(to_unmerged));
        }
        for_each_parallel_group(node, &mut self.sorted_terms, |terms| {
            self.members.clear();
            self.members.extend(terms.iter().map(|term| first_action + term.action));
            match (terms.len() >= MIN_SUM_SIZE).then(|| self.sum_variables[&self.members]).flatten()
            {
                Some(sum) => links.push(VariableTerm { variable: sum, term: terms[0] }),
                None => links.extend(terms.iter().map(to_unmerged)),
            }
        });
    }

    pub fn build_variables(&self, folded: &FoldedGraph) -> Variables {
        let has_chance = folded.nodes().any(|node| node.infoset == self.layout.chance_infoset());
        let auxiliary_count =
            if has_chance || !self.sums.is_empty() { 1 + self.sums.len() } else { 0 };
        Variables {
            layout: self.layout.with_extra_infosets(auxiliary_count),
            action_count: self.layout.num_actions(),
            sums: self.sums.clone(),
        }
    }
}

impl Variables {
    /// Creates the variables of `layout`, with no auxiliary variables.
    pub fn from_layout(layout: &Layout) -> Self {
        Self { layout: layout.clone(), action_count: layout.num_actions(), sums: Vec::new() }
    }

    /// Returns a copy in which the sums outside `used_variables` have no members.
    pub fn restrict_to(&self, used_variables: impl Iterator<Item = u32>) -> Self {
        let mut sums = vec![Vec::new(); self.sums.len()];
        for variable in used_variables {
            if let Some(members) = self.get_sum_members(variable) {
                members.clone_into(&mut sums[variable as usize - self.action_count - 1]);
            }
        }
        Self { layout: self.layout.clone(), action_count: self.action_count, sums }
    }

    /// Returns the member actions of `variable`, or `None` if it is not a sum.
    #[inline(always)]
    pub fn get_sum_members(&self, variable: u32) -> Option<&[u32]> {
        self.sums.get((variable as usize).wrapping_sub(self.action_count + 1)).map(Vec::as_slice)
    }

    /// Returns the action range of the infoset that `variable` belongs to.
    pub fn find_infoset_range(&self, variable: u32) -> Range<usize> {
        let action = self.get_sum_members(variable).map_or(variable, |members| members[0]);
        self.layout.range(self.layout.find_infoset(action as usize))
    }

    /// Appends the auxiliary variables to the strategy `x`.
    #[inline(always)]
    pub fn extend<N: Number>(&self, x: &mut Vec<N>) {
        assert_eq!(x.len(), self.action_count, "x must have one entry per action");
        x.resize(self.layout.num_actions(), N::splat(1.0));
        let (x, auxiliary) = x.split_at_mut(self.action_count);
        for (members, variable) in self.sums.iter().zip(auxiliary.iter_mut().skip(1)) {
            let mut sum = N::default();
            for &member in members {
                sum += x[member as usize];
            }
            *variable = sum;
        }
    }

    /// Returns `x` with the auxiliary variables appended, borrowing it if there are none.
    pub fn to_extended<'x, N: Number>(&self, x: &'x [N]) -> Cow<'x, [N]> {
        let mut x = Cow::Borrowed(x);
        if x.len() != self.layout.num_actions() || x.len() != self.action_count {
            self.extend(x.to_mut());
        }
        x
    }

    /// Extends a mask that is 1 for each action with probability 0 to the auxiliary variables.
    pub fn extend_zero_mask(&self, action_mask: &[u8]) -> Vec<u8> {
        let is_zero_sum =
            |members: &Vec<u32>| members.iter().all(|&member| action_mask[member as usize] == 1);
        let auxiliary =
            std::iter::once(false).chain(self.sums.iter().map(is_zero_sum)).map(u8::from);
        action_mask.iter().copied().chain(auxiliary).take(self.layout.num_actions()).collect()
    }

    /// Applies the chain rule in place, from one derivative per variable to one per action.
    #[inline(always)]
    pub fn reduce_gradient<N: Number>(&self, derivatives: &mut Vec<N>) {
        let (gradient, auxiliary) = derivatives.split_at_mut(self.action_count);
        for (members, &derivative) in self.sums.iter().zip(auxiliary.iter().skip(1)) {
            if derivative.nonzero_mask() != 0 {
                for &member in members {
                    gradient[member as usize] += derivative;
                }
            }
        }
        derivatives.truncate(self.action_count);
    }
}
