//! The utility as a weighted sum over the agent's distinct sequences of actions.

use hashbrown::HashMap;

use super::{Node, Tree};
use crate::{Result, SolveContext};

/// A trie of action sequences. Sequence 0 is empty, and every other sequence extends an earlier
/// one, its parent, by one action. The utility is the sum over sequences of the coefficient times
/// the product of the actions' probabilities.
#[derive(Clone, Debug)]
pub struct Sequences {
    pub parents: Vec<u32>,
    /// The strategy index of each sequence's last action.
    pub actions: Vec<u32>,
    pub coefficients: Vec<f64>,
}

#[derive(Clone, Copy)]
struct PathEntry {
    sequence: u32,
    chance_reach: f64,
}

impl Tree {
    pub fn compute_sequences(&self, context: &SolveContext) -> Result<Sequences> {
        let mut sequences =
            Sequences { parents: vec![0], actions: vec![0], coefficients: vec![0.0] };
        let mut child_sequences = HashMap::new();
        // The accumulated rounding error of each coefficient, for compensated summation (TwoSum).
        let mut compensations = vec![0.0];
        // One entry for each ancestor of the current node.
        let mut path: Vec<PathEntry> = Vec::new();
        self.traverse(context, |_, node, history| {
            path.truncate(history.len());
            let PathEntry { mut sequence, mut chance_reach } =
                path.last().copied().unwrap_or(PathEntry { sequence: 0, chance_reach: 1.0 });
            match history.last().map(|step| (step.node, step.action)) {
                Some((Node::Chance(_, probabilities), action)) => {
                    chance_reach *= probabilities[action]
                }
                Some((Node::Decision(infoset), action)) => {
                    let action = (self.layout.range(infoset).start + action) as u32;
                    sequence = *child_sequences.entry((sequence, action)).or_insert_with(|| {
                        sequences.parents.push(sequence);
                        sequences.actions.push(action);
                        sequences.coefficients.push(0.0);
                        compensations.push(0.0);
                        sequences.parents.len() as u32 - 1
                    });
                }
                _ => {}
            }
            match node {
                Node::Leaf(payoff) => {
                    let old_sum = sequences.coefficients[sequence as usize];
                    let term = chance_reach * payoff;
                    let sum = old_sum + term;
                    let rounded_term = sum - old_sum;
                    compensations[sequence as usize] +=
                        (old_sum - (sum - rounded_term)) + (term - rounded_term);
                    sequences.coefficients[sequence as usize] = sum;
                }
                _ => path.push(PathEntry { sequence, chance_reach }),
            }
            Ok(())
        })?;
        sequences
            .coefficients
            .iter_mut()
            .zip(compensations)
            .for_each(|(sum, compensation)| *sum += compensation);
        Ok(sequences)
    }
}
