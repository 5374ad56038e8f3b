//! The parts of a problem for which the text formats have no syntax.
//!
//! These parts are stored in comments as entries of the form `[irrs KEY WORD...]`, which other
//! programs ignore. Indices count from 0, and names are percent-encoded.
//!
//! | Entry | Meaning |
//! |---|---|
//! | `agents NAME...` | The agents, if they are not the file's players |
//! | `owner AGENT INFOSET` | The agent of the infoset with this name in the file; by default 0 |
//! | `order INDEX...` | For each infoset in order of first appearance, its index in a strategy |
//! | `payoffs NAME...` | The payoffs' names, if they are not the players' names |
//! | `weights NUMBER...` | The weight of each payoff in the utility |
//! | `leaf INDEX NUMBER...` | Every payoff at a leaf, by the leaf's index in preorder |
//! | `adversary AGENT` | The adversary |
//! | `recall BOOLEAN` | Whether the adversary has perfect recall, if that is specified |
//! | `constraint PAYOFF LOWER UPPER` | Bounds on the expected total of a payoff |

use std::fmt::Display;
use std::str::FromStr;

use hashbrown::HashMap;

use super::labels::{decode_escapes, encode_labels, escape_word};
use super::{LoadedProblem, PayoffSelection, ProblemRef};
use crate::model::infosets::Labels;
use crate::model::rewards::{Constraint, Payoffs};
use crate::model::tree::{Tag, TreeBuilder};
use crate::runtime::error::quote_text;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{AdversarySpec, Error, Result, SolveContext};

const ENTRY_PREFIX: &str = "[irrs ";

/// The content of a `leaf` entry.
pub struct LeafPayoffs {
    pub leaf_index: usize,
    pub payoffs: Vec<f64>,
}

#[derive(Default)]
pub struct Metadata {
    pub agent_names: Vec<String>,
    /// The agent of each infoset that has an `owner` entry, by the infoset's name in the file.
    infoset_agents: HashMap<String, u32>,
    infoset_order: Vec<u32>,
    pub payoff_names: Vec<String>,
    pub weights: Option<Vec<f64>>,
    pub leaves: Vec<LeafPayoffs>,
    adversary_spec: AdversarySpec,
    constraints: Vec<Constraint>,
    /// The line of the first entry, for error messages.
    line: u64,
}

pub fn format_entry(key: &str, words: impl IntoIterator<Item = impl Display>) -> String {
    let arguments: String = words.into_iter().map(|word| format!(" {word}")).collect();
    format!("{ENTRY_PREFIX}{key}{arguments}]")
}

fn escape_name(name: &str) -> String {
    escape_word(name, "%[]\"")
}

pub fn format_names<'a>(key: &str, names: impl Iterator<Item = &'a str>) -> String {
    format_entry(key, encode_labels(names, escape_name))
}

/// Returns the entries for the agents. `infoset_names` are the names as written in the file.
pub fn format_agents(labels: &Labels, infoset_names: &[String]) -> Vec<String> {
    let agents_entry = format_names("agents", labels.agents.iter().map(|agent| &**agent));
    let named_infosets = labels.infosets.iter().zip(infoset_names);
    let owner_entries =
        named_infosets.filter(|(infoset, _)| infoset.agent > 0).map(|(infoset, name)| {
            format_entry("owner", [infoset.agent.to_string(), escape_name(name)])
        });
    [agents_entry].into_iter().chain(owner_entries).collect()
}

/// Returns the entries for the adversary and the constraints.
pub fn format_adversary_and_constraints(
    ProblemRef { adversary_spec, payoffs, .. }: ProblemRef,
) -> Vec<String> {
    let mut entries = Vec::new();
    if let Some(adversary) = adversary_spec.adversary {
        entries.push(format_entry("adversary", [adversary]));
        entries.extend(adversary_spec.recall.map(|recall| format_entry("recall", [recall])));
    }
    entries.extend(payoffs.constraints.iter().map(
        |Constraint { payoff, lower_bound, upper_bound }| {
            format_entry("constraint", [format!("{payoff} {lower_bound:?} {upper_bound:?}")])
        },
    ));
    entries
}

/// Returns, for each payoff, its total at each leaf of the unrolled tree. The result is empty if
/// the only payoff is the utility.
pub fn compute_leaf_payoffs(payoffs: &Payoffs, context: &SolveContext) -> Result<Vec<Vec<f64>>> {
    let Some(multi_reward) = payoffs.multi_reward.as_ref().filter(|_| payoffs.weights != [1.0])
    else {
        return Ok(Vec::new());
    };
    let compute_column = |payoff| {
        let problem = multi_reward.scalarize(&payoffs.make_unit_weights(payoff, 1.0), context)?;
        // The caller has already unrolled a tree of this size within the node limit.
        Ok(problem
            .to_tree("a text format", &MemoryLimit::unbounded(), context)?
            .arrays()
            .payoffs
            .clone())
    };
    (0..payoffs.names.len() as u32).map(compute_column).collect()
}

fn parse_words<T: FromStr>(words: &[&str]) -> Option<Vec<T>> {
    words.iter().map(|word| word.parse().ok()).collect()
}

pub fn parse_finite_numbers(words: &[&str]) -> Option<Vec<f64>> {
    parse_words::<f64>(words).filter(|numbers| numbers.iter().all(|number| number.is_finite()))
}

impl Metadata {
    /// Adds the entries in a `comment`, and returns whether it has any.
    pub fn parse_comment(&mut self, comment: &str, line: u64) -> Result<bool> {
        let mut has_entries = false;
        for text in comment.split(ENTRY_PREFIX).skip(1) {
            let entry = text.split_once(']').map(|(entry, _)| entry);
            entry.and_then(|entry| self.parse_entry(entry)).ok_or_else(|| {
                let text = quote_text(&format!("{ENTRY_PREFIX}{text}"));
                let reason =
                    format!("the entry {text} is invalid, or needs a newer version of irrs");
                Error::at_line(line, reason)
            })?;
            has_entries = true;
        }
        if has_entries && self.line == 0 {
            self.line = line;
        }
        Ok(has_entries)
    }

    fn parse_entry(&mut self, entry: &str) -> Option<()> {
        let decode_names = |names: &[&str]| names.iter().map(|name| decode_escapes(name)).collect();
        match entry.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            ["agents", ref names @ ..] => self.agent_names = decode_names(names),
            ["owner", agent, name] => {
                self.infoset_agents.insert(decode_escapes(name), agent.parse().ok()?);
            }
            ["order", ref indices @ ..] => self.infoset_order = parse_words(indices)?,
            ["payoffs", ref names @ ..] => self.payoff_names = decode_names(names),
            ["weights", ref weights @ ..] => self.weights = Some(parse_finite_numbers(weights)?),
            ["leaf", index, ref payoffs @ ..] => {
                self.leaves.push(LeafPayoffs {
                    leaf_index: index.parse().ok()?,
                    payoffs: parse_finite_numbers(payoffs)?,
                });
            }
            ["adversary", agent] => self.adversary_spec.adversary = Some(agent.parse().ok()?),
            ["recall", recall] => self.adversary_spec.recall = Some(recall.parse().ok()?),
            ["constraint", payoff, lower, upper] => {
                self.constraints.push(Constraint {
                    payoff: payoff.parse().ok()?,
                    lower_bound: lower.parse().ok().filter(|&bound| bound < f64::INFINITY)?,
                    upper_bound: upper.parse().ok().filter(|&bound| bound > f64::NEG_INFINITY)?,
                });
            }
            _ => return None,
        }
        Some(())
    }

    /// Returns the error for entries that contradict the tree, as they may after an edit.
    pub fn make_mismatch_error(&self, key: &str, cause: impl Display) -> Error {
        let reason =
            format!("{ENTRY_PREFIX}{key}] does not match the tree: {cause}; correct the entry");
        Error::at_line(self.line, reason)
    }

    /// Returns the payoff selection to use. The file's weights apply unless `requested` lists
    /// players, or names an adversary while `is_game` holds, which means that each agent has its
    /// own payoff.
    pub fn resolve_selection(&self, requested: &PayoffSelection, is_game: bool) -> PayoffSelection {
        match (requested, &self.weights) {
            (PayoffSelection::AllExcept(_), _) if is_game => requested.clone(),
            (PayoffSelection::Common | PayoffSelection::AllExcept(_), Some(weights)) => {
                PayoffSelection::Weighted(weights.clone())
            }
            _ => requested.clone(),
        }
    }

    /// Sets the agents. The infosets must still have their names as written in the file.
    pub fn apply_agents(&self, labels: &mut Labels) -> Result<()> {
        if self.agent_names.is_empty() && self.infoset_agents.is_empty() {
            return Ok(());
        }
        labels.agents = self.agent_names.iter().map(|agent| agent.as_str().into()).collect();
        let mut unmatched_entries = self.infoset_agents.clone();
        for infoset in &mut labels.infosets {
            infoset.agent = self.infoset_agents.get(&infoset.name).copied().unwrap_or(0);
            unmatched_entries.remove(&infoset.name);
        }
        if let Some(name) = unmatched_entries.keys().min() {
            let cause = format!("there is no infoset {}", quote_text(name));
            return Err(self.make_mismatch_error("owner", cause));
        }
        match self
            .infoset_agents
            .values()
            .max()
            .filter(|&&agent| agent as usize >= self.agent_names.len())
        {
            Some(agent) => {
                Err(self.make_mismatch_error("owner", format!("there is no agent {agent}")))
            }
            None => Ok(()),
        }
    }

    /// Restores the order of the infosets, unless the stored order is not a permutation of the
    /// tree's infosets, as happens after an edit.
    pub fn apply_infoset_order(&self, builder: &mut TreeBuilder) {
        let mut sorted_indices = self.infoset_order.clone();
        sorted_indices.sort_unstable();
        if !sorted_indices.into_iter().eq(0..builder.labels.infosets.len() as u32) {
            return;
        }
        for tag in &mut builder.tags {
            if let Some(infoset) = tag.infoset() {
                *tag = Tag(self.infoset_order[infoset.index()]);
            }
        }
        let infosets = std::mem::take(&mut builder.labels.infosets);
        let mut indexed_infosets: Vec<_> = self.infoset_order.iter().zip(infosets).collect();
        indexed_infosets.sort_unstable_by_key(|&(&index, _)| index);
        builder.labels.infosets =
            indexed_infosets.into_iter().map(|(_, infoset)| infoset).collect();
    }

    /// Sets the payoffs' names, the adversary and the constraints.
    pub fn apply_to_problem(
        self,
        mut loaded_problem: LoadedProblem,
        context: &SolveContext,
    ) -> Result<LoadedProblem> {
        let payoff_count = loaded_problem.payoffs.names.len();
        if !self.payoff_names.is_empty() {
            if self.payoff_names.len() != payoff_count {
                let cause = format!("the leaves have {payoff_count} payoffs");
                return Err(self.make_mismatch_error("payoffs", cause));
            }
            loaded_problem.payoffs.names.clone_from(&self.payoff_names);
        }
        if let Some(agent) = self.adversary_spec.adversary {
            if agent as usize >= loaded_problem.problem.labels().num_agents() {
                return Err(
                    self.make_mismatch_error("adversary", format!("there is no agent {agent}"))
                );
            }
            loaded_problem.adversary_spec = self.adversary_spec;
            loaded_problem.has_distinct_payoffs = false;
        }
        for &constraint in &self.constraints {
            if constraint.payoff as usize >= payoff_count {
                let cause = format!("there is no payoff {}", constraint.payoff);
                return Err(self.make_mismatch_error("constraint", cause));
            }
            loaded_problem.payoffs = loaded_problem.payoffs.with_constraint(
                &loaded_problem.problem,
                constraint,
                context,
            )?;
        }
        Ok(loaded_problem)
    }
}
