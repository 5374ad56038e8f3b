//! Interprets the header's statements: the names, the discount and the initial distribution.

use super::names::{IntegerMeaning, NameTable, parse_list_length};
use super::statements::{BYTES_PER_NAME, StartModifier, Statement, Statements};
use super::tokens::{Token, TokenStream};
use crate::io::chance_validation::suggest_normalization;
use crate::model::infosets::Label;
use crate::model::pomdp::{
    Agent, Distribution, Outcome, Pomdp, collect_outcomes, normalize_distribution,
};
use crate::runtime::error::quote_text;
use crate::runtime::memory_limit::{MAX_NODE_COUNT, format_count};
use crate::{Error, Result};

const MAX_AGENT_COUNT: u64 = 1_000;
/// The memory for one pair of a joint action and a state, apart from its probabilities.
const BYTES_PER_ROW: f64 = 200.0;

pub struct Header {
    /// The model, with empty transition, observation and reward tables.
    pub pomdp: Pomdp,
    pub states: NameTable,
    /// One table for each agent.
    pub actions: Vec<NameTable>,
    /// One table for each agent.
    pub observations: Vec<NameTable>,
    /// Whether the header lacks `observations:`. Entries then refer to one dummy observation.
    pub is_mdp: bool,
    /// Whether the header has `agents:`. In such a .dpomdp file, line breaks are significant.
    pub is_dpomdp: bool,
}

impl Statement {
    /// Returns one list for each agent. With several agents, each list is on its own line.
    fn split_by_agent(&self, agent_count: usize) -> Result<Vec<&[Token]>> {
        let lists: Vec<_> = self
            .words
            .chunk_by(|left, right| agent_count == 1 || left.line == right.line)
            .collect();
        match lists.len() {
            line_count if line_count == agent_count => Ok(lists),
            line_count => Err(self.keyword.make_error(format!(
                "{agent_count} agents need a line each, but there are {line_count}"
            ))),
        }
    }

    fn expect_single_word(&self) -> Result<&Token> {
        match &self.words[..] {
            [_, extra_word, ..] => Err(extra_word.make_error(format!(
                "expected a keyword and a colon, found {}",
                extra_word.to_quoted()
            ))),
            words => Ok(&words[0]),
        }
    }

    fn parse_discount(&self) -> Result<f64> {
        match self.expect_single_word()?.parse_number()? {
            discount @ 0.0..=1.0 => Ok(discount),
            discount => {
                let reason = format!("the discount must be from 0 to 1, not {discount}");
                Err(self.keyword.make_error(reason))
            }
        }
    }

    /// Returns whether a `values:` statement declares costs instead of rewards.
    fn parse_cost_flag(&self) -> Result<bool> {
        match self.expect_single_word()? {
            word if word.is_keyword("cost") || word.is_keyword("costs") => Ok(true),
            word if word.is_keyword("reward") || word.is_keyword("rewards") => Ok(false),
            word => {
                Err(word.make_error(format!("expected reward or cost, found {}", word.to_quoted())))
            }
        }
    }

    fn parse_agent_names(&self) -> Result<Vec<Label>> {
        if parse_list_length(&self.words)? > MAX_AGENT_COUNT as f64 {
            let reason = format!("there are more agents than the limit of {MAX_AGENT_COUNT}");
            return Err(self.keyword.make_error(reason));
        }
        let agents = NameTable::new(&self.words, "agent".into(), "", IntegerMeaning::Name)?;
        Ok(match agents.has_names() {
            true => agents.labels,
            false => {
                (1..=agents.item_count()).map(|agent| format!("agent {agent}").into()).collect()
            }
        })
    }

    /// Returns whether a `start:` statement lists probabilities instead of states.
    fn is_probability_vector(&self, states: &NameTable) -> bool {
        if self.start_modifier.is_some() {
            return false;
        }
        let first_word = &self.words[0];
        let is_state_name = states.contains_name(first_word);
        first_word.is_number()
            && match self.words.len() {
                // A single integer is a state's index, except for `1` in a model with one state.
                1 => {
                    !is_state_name
                        && (!first_word.is_index()
                            || states.item_count() == 1 && !first_word.is_keyword("0"))
                }
                word_count => word_count == states.item_count() || !is_state_name,
            }
    }

    fn parse_initial_distribution(
        &self,
        states: &NameTable,
        always_normalize: bool,
    ) -> Result<Distribution> {
        let words = &self.words[..];
        let state_count = states.item_count();
        let is_uniform =
            matches!(words, [word] if word.is_keyword("uniform") && !states.contains_name(word));
        let mut weights = vec![1.0; state_count];
        let mut rounding_bound = f64::INFINITY;
        if self.is_probability_vector(states) {
            let probabilities: Vec<_> =
                words.iter().map(Token::parse_probability).collect::<Result<_>>()?;
            weights = probabilities.iter().map(|probability| probability.value).collect();
            if !always_normalize {
                rounding_bound =
                    probabilities.iter().map(|probability| probability.rounding_bound).sum();
            }
            if weights.len() != state_count {
                return Err(self.keyword.make_error(format!(
                    "the start needs {state_count} probabilities, but has {}",
                    weights.len()
                )));
            }
        } else if !is_uniform {
            let is_exclusion = self.start_modifier == Some(StartModifier::Exclude);
            weights.fill(f64::from(is_exclusion));
            for word in words {
                weights[states.resolve_token(word)? as usize] = f64::from(!is_exclusion);
            }
        }
        let mut distribution = collect_outcomes(weights);
        normalize_distribution(&mut distribution, rounding_bound).map_err(|sum| {
            let reason = format!("the start's probabilities sum to {sum}, not 1");
            suggest_normalization(self.keyword.make_error(reason), sum)
        })?;
        Ok(distribution)
    }
}

/// Rejects declared counts that exceed the limits, before any memory is allocated for them.
fn check_model_size(
    tokens: &mut TokenStream,
    state_list: &[Token],
    action_lists: &[&[Token]],
    observation_lists: &[&[Token]],
) -> Result<()> {
    let multiply_lengths = |lists: &[&[Token]]| {
        lists.iter().map(|list| parse_list_length(list)).product::<Result<f64>>()
    };
    let state_count = parse_list_length(state_list)?;
    let action_count = multiply_lengths(action_lists)?;
    let observation_count = multiply_lengths(observation_lists)?;
    let row_count = state_count * action_count;
    let name_count = state_count + action_count + observation_count;
    let byte_count = row_count * BYTES_PER_ROW + name_count * BYTES_PER_NAME as f64;
    let describe_size = || {
        format!(
            "line {}: {} states, {} joint actions and {} joint observations",
            tokens.line,
            format_count(state_count),
            format_count(action_count),
            format_count(observation_count)
        )
    };
    tokens.scanner.memory_limit.check_bytes(byte_count, describe_size)?;
    if row_count.max(observation_count) > MAX_NODE_COUNT as f64 {
        return Err(Error::too_large(format!(
            "{}: the tables exceed the limit of {} rows",
            describe_size(),
            format_count(MAX_NODE_COUNT as f64)
        )));
    }
    tokens.scanner.charge_bytes(byte_count as usize)
}

pub fn build_header(
    statements: &Statements,
    integer_meaning: IntegerMeaning,
    tokens: &mut TokenStream,
    always_normalize: bool,
) -> Result<Header> {
    let Statements { agents, discount, values, states, actions, observations, start } = statements;
    let make_missing_error =
        |keyword: &str| tokens.make_error(format!("the header ends without '{keyword}:'"));
    let states = states.as_ref().ok_or_else(|| make_missing_error("states"))?;
    let actions = actions.as_ref().ok_or_else(|| make_missing_error("actions"))?;
    let agent_names =
        agents.as_ref().map_or(Ok(vec!["agent 1".into()]), Statement::parse_agent_names)?;
    let agent_count = agent_names.len();
    let action_lists = actions.split_by_agent(agent_count)?;
    let dummy_observation_list = [Token { text: b"1".into(), line: tokens.line }];
    let observation_lists = match observations {
        Some(statement) => statement.split_by_agent(agent_count)?,
        None if agent_count == 1 => vec![&dummy_observation_list[..]],
        None => return Err(make_missing_error("observations")),
    };
    tokens.line = states.keyword.line;
    check_model_size(tokens, &states.words, &action_lists, &observation_lists)?;

    let states = NameTable::new(&states.words, "state".into(), "s", integer_meaning)?;
    let state_count = states.item_count();
    let pomdp = Pomdp {
        states: states.labels.clone(),
        initial_distribution: match start {
            Some(statement) => statement.parse_initial_distribution(&states, always_normalize)?,
            None => (0..state_count as u32)
                .map(|state| Outcome::new(state, 1.0 / state_count as f64))
                .collect(),
        },
        discount: discount.as_ref().map(Statement::parse_discount).transpose()?,
        is_cost: values.as_ref().map_or(Ok(false), Statement::parse_cost_flag)?,
        ..Pomdp::default()
    };
    let mut header = Header {
        pomdp,
        states,
        actions: Vec::new(),
        observations: Vec::new(),
        is_mdp: observations.is_none(),
        is_dpomdp: agents.is_some(),
    };
    for (agent, name) in agent_names.into_iter().enumerate() {
        let suffix =
            if agent_count > 1 { format!(" of {}", quote_text(&name)) } else { String::new() };
        let build_table = |words: &[Token], item_kind: &str, label_prefix: &str| {
            NameTable::new(words, format!("{item_kind}{suffix}"), label_prefix, integer_meaning)
        };
        let actions = build_table(action_lists[agent], "action", "a")?;
        let observations = build_table(observation_lists[agent], "observation", "o")?;
        header.pomdp.agents.push(Agent {
            name,
            actions: actions.labels.clone(),
            observations: observations.labels.clone(),
        });
        header.actions.push(actions);
        header.observations.push(observations);
    }
    Ok(header)
}
