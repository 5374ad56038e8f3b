//! Sufficient conditions under which perfect recall cannot improve an agent's best response.
//!
//! Fix the strategies of all other agents. Imperfect recall does not reduce the agent's value if
//! each of its infosets with two or more actions has one of these properties:
//!
//! - *Unique history.* The infoset always follows the same sequence of the agent's infosets. A best
//!   response with recall can be pure, and a pure strategy determines the agent's earlier actions
//!   from that sequence. The argument holds for any memory of the other agents.
//! - *Markov.* Some node lies on every path into the infoset, after the agent's last action. The
//!   belief at the infoset is then the distribution reached from that node, regardless of the
//!   earlier history. The argument requires the other agents to have no memory states beyond those
//!   in the graph.
//!
//! No infoset with a unique history follows one without. So from the first infoset without a unique
//! history the agent faces a finite MDP, which has an optimal policy without memory.

use std::collections::VecDeque;

use hashbrown::HashMap;

use super::Graph;
use crate::model::infosets::InfosetId;
use crate::model::tree::{Node, NodeId};
use crate::{Result, SolveContext};

/// A value that a dataflow analysis propagates along the edges.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fact<T> {
    Unreached,
    Unique(T),
    Conflicting,
}

impl<T: Copy + Eq> Fact<T> {
    /// Merges `other` into `self`, and returns whether `self` changed.
    fn merge(&mut self, other: Self) -> bool {
        let merged = match (*self, other) {
            (fact, Self::Unreached) | (Self::Unreached, fact) => fact,
            (first, second) if first == second => first,
            _ => Self::Conflicting,
        };
        std::mem::replace(self, merged) != merged
    }
}

impl Graph {
    /// Returns `false` only if it is proved that perfect recall does not improve the best response
    /// of `agent`. With `others_have_memory`, the others may play controllers with any number of
    /// states.
    pub fn can_recall_help(
        &self,
        agent: u32,
        others_have_memory: bool,
        context: &SolveContext,
    ) -> Result<bool> {
        let is_owned = self.mask_infosets(|owner| owner == agent);
        let mut is_safe = self.find_unique_histories(&is_owned, context)?;
        if !others_have_memory && self.has_unsafe_decision(&is_owned, &is_safe) {
            let is_markov = self.find_markov_infosets(&is_owned, context)?;
            is_safe
                .iter_mut()
                .zip(is_markov)
                .for_each(|(is_safe, is_markov)| *is_safe |= is_markov);
        }
        Ok(self.has_unsafe_decision(&is_owned, &is_safe))
    }

    /// Returns whether every decision of all agents except `adversary` is at a Markov infoset.
    pub fn is_team_markov(&self, adversary: u32, context: &SolveContext) -> Result<bool> {
        let is_owned = self.mask_infosets(|owner| owner != adversary);
        Ok(!self.has_unsafe_decision(&is_owned, &self.find_markov_infosets(&is_owned, context)?))
    }

    fn mask_infosets(&self, is_selected: impl Fn(u32) -> bool) -> Vec<bool> {
        self.labels().infosets.iter().map(|infoset| is_selected(infoset.agent)).collect()
    }

    fn has_unsafe_decision(&self, is_owned: &[bool], is_safe: &[bool]) -> bool {
        (self.layout.ranges().enumerate())
            .any(|(infoset, actions)| is_owned[infoset] && !is_safe[infoset] && actions.len() > 1)
    }

    fn get_owned_infoset(&self, node: NodeId, is_owned: &[bool]) -> Option<InfosetId> {
        self.arrays.tags[node.index()].infoset().filter(|infoset| is_owned[infoset.index()])
    }

    /// Returns for each owned infoset whether it always follows one sequence of owned infosets.
    fn find_unique_histories(
        &self,
        is_owned: &[bool],
        context: &SolveContext,
    ) -> Result<Vec<bool>> {
        // For each node, the last owned infoset before it.
        let mut node_facts = vec![Fact::Unreached; self.stored_node_count()];
        node_facts[Self::ROOT.index()] = Fact::Unique(None);
        let mut predecessors = vec![Fact::Unreached; is_owned.len()];
        // Infosets in the order of discovery, in which a unique predecessor comes first.
        let mut infoset_order = Vec::new();
        let mut queue = VecDeque::from([Self::ROOT]);
        for iteration in 0.. {
            let Some(node) = queue.pop_front() else { break };
            context.check_periodically(iteration)?;
            let mut fact = node_facts[node.index()];
            if let Some(infoset) = self.get_owned_infoset(node, is_owned) {
                if predecessors[infoset.index()] == Fact::Unreached {
                    infoset_order.push(infoset);
                }
                predecessors[infoset.index()].merge(fact);
                fact = Fact::Unique(Some(infoset));
            }
            let children = self.edges(node).filter(|edge| edge.probability > 0.0);
            queue.extend(
                children
                    .map(|edge| edge.child)
                    .filter(|child| node_facts[child.index()].merge(fact)),
            );
        }
        let mut is_unique = vec![true; is_owned.len()];
        for infoset in infoset_order {
            is_unique[infoset.index()] = match predecessors[infoset.index()] {
                Fact::Unique(predecessor) => predecessor.is_none_or(|id| is_unique[id.index()]),
                _ => false,
            };
        }
        Ok(is_unique)
    }

    /// Maps each node to one representative of the nodes with an identical subgraph. In a graph
    /// with cycles, each node represents itself.
    fn find_representatives(&self, context: &SolveContext) -> Result<Vec<NodeId>> {
        let mut representatives: Vec<NodeId> = self.node_ids().collect();
        let mut by_signature = HashMap::new();
        for (index, &node) in self.postorder.iter().enumerate().filter(|_| !self.has_cycles) {
            context.check_periodically(index)?;
            let header = match self.node(node) {
                Node::Leaf(payoff) => [0, payoff.to_bits()],
                Node::Chance(..) => [1, 0],
                Node::Decision(infoset) => [2, infoset.0.into()],
            };
            let edges = self.edges(node).flat_map(|edge| {
                let child = representatives[edge.child.index()].0.into();
                [child, edge.probability.to_bits(), edge.reward.to_bits(), edge.factor.to_bits()]
            });
            let signature: Vec<u64> = header.into_iter().chain(edges).collect();
            representatives[node.index()] = *by_signature.entry(signature).or_insert(node);
        }
        Ok(representatives)
    }

    /// Returns for each owned infoset whether one node dominates all its nodes, where paths start
    /// at the root and after each owned decision.
    fn find_markov_infosets(&self, is_owned: &[bool], context: &SolveContext) -> Result<Vec<bool>> {
        let representatives = self.find_representatives(context)?;
        // For each node, the dominator that its predecessors agree on. A node whose fact is
        // `Conflicting` has no dominator other than itself.
        let mut node_facts = vec![Fact::Unreached; self.stored_node_count()];
        node_facts[representatives[Self::ROOT.index()].index()] = Fact::Conflicting;
        let get_dominator = |facts: &[Fact<NodeId>], node: NodeId| match facts[node.index()] {
            Fact::Conflicting => Fact::Unique(node),
            fact => fact,
        };
        let get_children =
            |node: NodeId| self.edges(node).map(|edge| representatives[edge.child.index()]);
        // Reverse postorder, in which every node but the root comes after one of its parents.
        let nodes: Vec<NodeId> = (self.postorder.iter().rev().copied())
            .filter(|&node| representatives[node.index()] == node)
            .collect();
        for &node in nodes.iter().filter(|&&node| self.get_owned_infoset(node, is_owned).is_some())
        {
            get_children(node).for_each(|child| node_facts[child.index()] = Fact::Conflicting);
        }
        // A back edge can show that a node has no dominator after its children have inherited one.
        // So each pass keeps only the conflicts of the pass before, until it finds no new one.
        let mut conflict_count = 0;
        loop {
            for (index, &node) in nodes.iter().enumerate() {
                context.check_periodically(index)?;
                let dominator = get_dominator(&node_facts, node);
                get_children(node).for_each(|child| _ = node_facts[child.index()].merge(dominator));
            }
            let new_count = node_facts.iter().filter(|&&fact| fact == Fact::Conflicting).count();
            if std::mem::replace(&mut conflict_count, new_count) == new_count {
                break;
            }
            for fact in node_facts.iter_mut().filter(|fact| **fact != Fact::Conflicting) {
                *fact = Fact::Unreached;
            }
        }
        let mut infoset_facts = vec![Fact::Unreached; is_owned.len()];
        for &node in &nodes {
            if let Some(infoset) = self.get_owned_infoset(node, is_owned) {
                infoset_facts[infoset.index()].merge(get_dominator(&node_facts, node));
            }
        }
        Ok(infoset_facts.into_iter().map(|fact| fact != Fact::Conflicting).collect())
    }
}
