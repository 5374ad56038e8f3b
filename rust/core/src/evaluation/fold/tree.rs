//! Folds the leaves and chance nodes of a tree into coefficients, so that only decision nodes
//! remain.

use std::ops::Range;

use super::folded::{NodeSink, Root, ScaledNode, Term};
use crate::model::tree::{Tag, Tree};
use crate::{Result, SolveContext};

/// The destination of a subtree's value: the constant of the nearest action above the subtree, and
/// the product of the chance probabilities between the two.
#[derive(Clone, Copy)]
struct Target {
    constant_index: usize,
    weight: f64,
}

/// A stack frame for a node whose subtree is being traversed.
struct Frame {
    tag: Tag,
    /// Indices of the unvisited children's probabilities (chance node) or constants (decision
    /// node).
    remaining: Range<usize>,
    target: Target,
    first_term: usize,
}

/// Passes the decision nodes of `tree` to `sink` in postorder. Returns `None` if `sink` aborts.
pub fn fold_tree(
    tree: &Tree,
    sink: &mut impl NodeSink,
    context: &SolveContext,
) -> Result<Option<Root>> {
    let parts = tree.arrays();
    let mut node_index = 0;
    let mut leaf_index = 0;
    let mut probability_index = 0;
    // The constants and terms of the decision nodes on the stack. Until a node is complete, the
    // `action` of its terms is an index into `constants`.
    let mut constants = vec![0.0];
    let mut terms = Vec::new();
    let mut stack: Vec<Frame> = Vec::new();
    let mut target = Target { constant_index: 0, weight: 1.0 };
    let make_term = |target: Target, ScaledNode { id, factor }| Term {
        action: target.constant_index as u32,
        child: id,
        weight: factor,
    };
    for step in 0.. {
        context.check_periodically(step)?;
        let tag = parts.tags[node_index];
        node_index += 1;
        if let Some(infoset) = tag.infoset() {
            let arity = tree.layout().range(infoset).len();
            if parts.tags[node_index..node_index + arity].iter().all(|&child| child == Tag::LEAF) {
                let first_constant = constants.len();
                constants.extend(
                    parts.payoffs[leaf_index..leaf_index + arity]
                        .iter()
                        .map(|payoff| target.weight * payoff),
                );
                let Some(stored_node) = sink.add_node(infoset, &constants[first_constant..], &[])
                else {
                    return Ok(None);
                };
                constants.truncate(first_constant);
                terms.push(make_term(target, stored_node));
                node_index += arity;
                leaf_index += arity;
            } else {
                let remaining = constants.len()..constants.len() + arity;
                constants.resize(remaining.end, 0.0);
                stack.push(Frame { tag, remaining, target, first_term: terms.len() });
            }
        } else if let Some(action_set) = tag.action_set() {
            let remaining =
                probability_index..probability_index + parts.labels.action_set(action_set).len();
            probability_index = remaining.end;
            stack.push(Frame { tag, remaining, target, first_term: 0 });
        } else {
            constants[target.constant_index] += target.weight * parts.payoffs[leaf_index];
            leaf_index += 1;
        }
        // Find the next node's target, and emit each node whose children have all been visited.
        loop {
            let Some(frame) = stack.last_mut() else {
                return Ok(Some(Root { constant: constants[0], terms }));
            };
            let infoset = frame.tag.infoset();
            if let Some(index) = frame.remaining.next() {
                target = match infoset {
                    Some(_) => Target { constant_index: index, ..frame.target },
                    None => Target {
                        constant_index: frame.target.constant_index,
                        weight: frame.target.weight * parts.probabilities[index],
                    },
                };
                break;
            }
            if let Some(infoset) = infoset {
                let first_constant = constants.len() - tree.layout().range(infoset).len();
                let node_terms = &mut terms[frame.first_term..];
                node_terms.iter_mut().for_each(|term| term.action -= first_constant as u32);
                let Some(stored_node) =
                    sink.add_node(infoset, &constants[first_constant..], node_terms)
                else {
                    return Ok(None);
                };
                constants.truncate(first_constant);
                terms.truncate(frame.first_term);
                terms.push(make_term(frame.target, stored_node));
            }
            stack.pop();
        }
    }
    unreachable!("a validated tree ends with its root")
}
