//! Reads Storm's explicit format DRN. Nothing is allocated on the word of the header.

use hashbrown::HashMap;

use super::naming::format_numbered;
use super::{Label, LabeledModel, PROBABILITY_TOLERANCE, Rewards, Transition, check_state_count};
use crate::error::{Error, Monitor, Result, abbreviate, bail, format_count};
use crate::syntax::INTERVALS_MESSAGE;
use crate::syntax::program::make_model_type_error;

/// A line without its comment and the surrounding whitespace.
#[derive(Clone, Copy)]
struct Line<'a> {
    number: usize,
    text: &'a str,
}

impl Line<'_> {
    fn make_error(self, cause: impl std::fmt::Display) -> Error {
        Error::Input(format!("line {}: {cause}", self.number))
    }

    fn make_syntax_error(self, expected: &str, actual: &str) -> Error {
        self.make_error(format!("expecting {expected}, but found '{}'", abbreviate(actual.trim())))
    }

    fn parse_index(self, text: &str, meaning: &str) -> Result<u32> {
        text.trim().parse().map_err(|_| self.make_syntax_error(meaning, text))
    }
}

/// Iterates over the lines that are not blank.
fn split_lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    let separator = if text.contains('\n') { '\n' } else { '\r' };
    (1..).zip(text.split(separator)).filter_map(|(number, line)| {
        let comment = line.as_bytes().array_windows().position(|pair| pair == b"//");
        let text = line[..comment.unwrap_or(line.len())].trim();
        (!text.is_empty()).then_some(Line { number, text })
    })
}

pub fn is_drn(text: &str) -> bool {
    split_lines(text).next().is_some_and(|line| line.text.starts_with('@'))
}

/// Splits off the first word, or the first text in quotes.
fn split_word<'a>(text: &mut &'a str) -> &'a str {
    let (word, rest) = match text.strip_prefix('"') {
        Some(quoted) => quoted.split_once('"').unwrap_or((quoted, "")),
        None => text.split_at(text.find([' ', '\t', '[', '{']).unwrap_or(text.len())),
    };
    *text = rest.trim_start();
    word
}

/// Splits off the text in brackets, if `text` starts with `opening`.
fn split_brackets<'a>(text: &mut &'a str, opening: char, closing: char) -> Option<&'a str> {
    let (inner, rest) = text.strip_prefix(opening)?.split_once(closing)?;
    *text = rest.trim_start();
    Some(inner)
}

#[derive(Default)]
struct Reader<'a> {
    labeled: LabeledModel,
    placeholders: HashMap<&'a str, f64>,
    reward_names: Vec<String>,
    /// For each reward model, the value of each choice so far.
    rewards: Vec<Vec<f64>>,
    /// For each reward model, the value of the current state.
    state_rewards: Vec<f64>,
    action_indices: HashMap<&'a str, u32>,
    label_indices: HashMap<&'a str, usize>,
    observation_indices: HashMap<u32, u32>,
    /// The `action` line of the choice that is being read.
    open_choice: Option<Line<'a>>,
    open_action: u32,
    /// The transition with the greatest target.
    max_target_line: Option<Line<'a>>,
    max_target: u32,
    state_count_line: Option<Line<'a>>,
    choice_count_line: Option<Line<'a>>,
}

impl<'a> Reader<'a> {
    fn parse_number(&self, line: Line, text: &str) -> Result<f64> {
        let text = text.trim();
        let parse_fraction = || {
            let (numerator, denominator) = text.split_once('/')?;
            Some(numerator.trim().parse::<f64>().ok()? / denominator.trim().parse::<f64>().ok()?)
        };
        let value = text.parse().ok().or_else(parse_fraction);
        value.or_else(|| self.placeholders.get(text).copied()).ok_or_else(|| {
            match text.starts_with('[') {
                true => line.make_error(INTERVALS_MESSAGE),
                false => line.make_syntax_error("a number", text),
            }
        })
    }

    /// Reads the sections up to `@model`. A value follows its heading after a colon, or on the
    /// next line.
    fn read_header(&mut self, lines: &mut impl Iterator<Item = Result<Line<'a>>>) -> Result<()> {
        let (mut section, mut has_type) = ("", false);
        for line in lines {
            let mut line = line?;
            if let Some(heading) = line.text.strip_prefix('@') {
                let (name, value) = heading.split_once([':', ' ', '\t']).unwrap_or((heading, ""));
                (section, line.text) = (name, value.trim_start_matches([':', ' ', '\t']));
            }
            match (section, line.text) {
                ("model", _) if has_type => return Ok(()),
                ("model", _) => return Err(line.make_error("the header has no @type")),
                (_, "") => {}
                ("type", name) => {
                    let name = abbreviate(name).to_uppercase();
                    if name != "MDP" && name != "POMDP" {
                        return Err(make_model_type_error(&name));
                    }
                    (has_type, self.labeled.model.is_partially_observable) =
                        (true, name == "POMDP");
                }
                ("value_type", name) if name.to_lowercase().contains("interval") => {
                    return Err(line.make_error(INTERVALS_MESSAGE));
                }
                ("value_type", _) => {}
                ("parameters", _) => {
                    return Err(
                        line.make_error("the model has parameters, which irrs does not read")
                    );
                }
                ("placeholders", text) if let Some((name, value)) = text.split_once(':') => {
                    self.placeholders.insert(name.trim(), self.parse_number(line, value)?);
                }
                ("reward_models", names) => {
                    self.reward_names.extend(names.split_whitespace().map(String::from));
                    self.rewards.resize(self.reward_names.len(), Vec::new());
                }
                ("nr_states", _) if self.state_count_line.is_none() => {
                    self.state_count_line = Some(line)
                }
                ("nr_choices", _) if self.choice_count_line.is_none() => {
                    self.choice_count_line = Some(line)
                }
                (_, text) => return Err(line.make_syntax_error("a section, such as @model", text)),
            }
        }
        bail!("the file has no @model section")
    }

    /// Parses a list of rewards. Without names in the header, the first list defines the models.
    fn parse_rewards(&mut self, line: Line, list: &str) -> Result<Vec<f64>> {
        let values = list.split(',').map(|value| self.parse_number(line, value));
        let values = values.collect::<Result<Vec<_>>>()?;
        if self.reward_names.is_empty() {
            self.reward_names = (0..values.len()).map(|index| format!("rew{index}")).collect();
            self.rewards = vec![vec![0.0; self.labeled.model.actions.len()]; values.len()];
        }
        if values.len() != self.rewards.len() {
            return Err(line.make_syntax_error(&format!("{} rewards", self.rewards.len()), list));
        }
        Ok(values)
    }

    fn finish_choice(&mut self, monitor: Monitor) -> Result<()> {
        let Some(line) = self.open_choice.take() else { return Ok(()) };
        let sum = self.labeled.model.finish_choice(self.open_action, monitor)? + 0.0;
        if (sum - 1.0).abs() > PROBABILITY_TOLERANCE {
            return Err(line.make_error(format!("the probabilities sum to {sum}, and not to 1")));
        }
        Ok(())
    }

    fn read_state(&mut self, line: Line<'a>, mut rest: &'a str) -> Result<()> {
        let state = self.labeled.model.observations.len() as u32;
        if state > 0 {
            self.labeled.model.finish_state();
        }
        check_state_count(state as usize + 1, "Export a smaller model")?;
        let number = split_word(&mut rest);
        if number.parse() != Ok(state) {
            return Err(line.make_syntax_error(&format!("the state {state}"), number));
        }
        let is_partially_observable = self.labeled.model.is_partially_observable;
        let mut observation = (!is_partially_observable).then_some(state);
        self.state_rewards.clear();
        while !rest.is_empty() {
            if let Some(number) = split_brackets(&mut rest, '{', '}') {
                if observation.replace(line.parse_index(number, "an observation")?).is_some() {
                    return Err(line.make_error("only a POMDP's state has an observation, and one"));
                }
            } else if let Some(list) = split_brackets(&mut rest, '[', ']') {
                self.state_rewards = self.parse_rewards(line, list)?;
            } else if rest.starts_with(['{', '[']) {
                return Err(line.make_syntax_error("a closing bracket", rest));
            } else {
                let (name, labels) = (split_word(&mut rest), &mut self.labeled.labels);
                let index = *self.label_indices.entry(name).or_insert_with(|| {
                    labels.push(Label { name: name.into(), states: Vec::new() });
                    labels.len() - 1
                });
                if labels[index].states.last() != Some(&state) {
                    labels[index].states.push(state);
                }
            }
        }
        let number = observation.ok_or_else(|| line.make_error("the state has no observation"))?;
        let model = &mut self.labeled.model;
        let mut index = model.observation_names.len() as u32;
        if is_partially_observable {
            index = *self.observation_indices.entry(number).or_insert(index);
        }
        if index as usize == model.observation_names.len() {
            model.observation_names.push(format_numbered(is_partially_observable, number));
        }
        model.observations.push(index);
        Ok(())
    }

    fn read_action(&mut self, line: Line<'a>, mut rest: &'a str) -> Result<()> {
        let name = split_word(&mut rest);
        let list = split_brackets(&mut rest, '[', ']');
        let values =
            list.map(|list| self.parse_rewards(line, list)).transpose()?.unwrap_or_default();
        if !rest.is_empty() {
            return Err(line.make_syntax_error("the end of the line", rest));
        }
        for (index, rewards) in self.rewards.iter_mut().enumerate() {
            rewards.push(
                values.get(index).unwrap_or(&0.0) + self.state_rewards.get(index).unwrap_or(&0.0),
            );
        }
        let names = &mut self.labeled.model.action_names;
        self.open_action = *self.action_indices.entry(name).or_insert_with(|| {
            names.push(if name == "__NOLABEL__" { String::new() } else { name.into() });
            names.len() as u32 - 1
        });
        self.open_choice = Some(line);
        Ok(())
    }

    fn read_line(&mut self, line: Line<'a>, monitor: Monitor) -> Result<()> {
        if self.open_choice.is_some()
            && line.text.starts_with(|c: char| c.is_ascii_digit())
            && let Some((target, probability)) = line.text.split_once(':')
        {
            let target = line.parse_index(target, "a state's number")?;
            let probability = self.parse_number(line, probability)?;
            if !(0.0..=1.0 + PROBABILITY_TOLERANCE).contains(&probability) {
                return Err(
                    line.make_error(format!("the probability {probability} is not from 0 to 1"))
                );
            }
            if target >= self.max_target {
                (self.max_target, self.max_target_line) = (target, Some(line));
            }
            self.labeled.model.transitions.push(Transition { target, probability });
            return Ok(());
        }
        let mut rest = line.text;
        match split_word(&mut rest) {
            "state" => self.finish_choice(monitor).and_then(|()| self.read_state(line, rest)),
            "action" if !self.labeled.model.observations.is_empty() => {
                self.finish_choice(monitor).and_then(|()| self.read_action(line, rest))
            }
            _ => Err(line.make_syntax_error("a state, an action or a transition", line.text)),
        }
    }

    fn finish(mut self, monitor: Monitor) -> Result<LabeledModel> {
        let state_count = self.labeled.model.observations.len();
        let choice_count =
            self.labeled.model.actions.len() + usize::from(self.open_choice.is_some());
        for (heading, line, count) in [
            ("nr_states", self.state_count_line, state_count),
            ("nr_choices", self.choice_count_line, choice_count),
        ] {
            if let Some(line) = line.filter(|line| line.text.parse() != Ok(count)) {
                return Err(line.make_error(format!(
                    "@{heading} says {}, but the file has {}. Correct the header, or export the \
                     model again if it was truncated",
                    abbreviate(line.text),
                    format_count(count)
                )));
            }
        }
        self.finish_choice(monitor)?;
        if let Some(line) = self.max_target_line.filter(|_| self.max_target as usize >= state_count)
        {
            return Err(line.make_error(format!("the state {} does not exist", self.max_target)));
        }
        let mut labeled = self.labeled;
        labeled.model.finish_state();
        let initial =
            self.label_indices.get("init").map(|&index| labeled.labels[index].states.clone());
        labeled.set_initial_state(&initial.unwrap_or_default())?;
        let rewards = self.reward_names.into_iter().zip(self.rewards);
        labeled.model.rewards =
            rewards.map(|(name, values)| Rewards { name, values: Ok(values) }).collect();
        Ok(labeled)
    }
}

pub fn read_drn(text: &str, monitor: Monitor) -> Result<LabeledModel> {
    let has_invalid_bytes = !text.is_ascii() && text.contains(char::REPLACEMENT_CHARACTER);
    let mut lines = split_lines(text).map(|line| {
        match has_invalid_bytes && line.text.contains(char::REPLACEMENT_CHARACTER) {
            true => Err(line.make_error("the text is not valid UTF-8; save the file as UTF-8")),
            false => Ok(line),
        }
    });
    let mut reader = Reader::default();
    reader.read_header(&mut lines)?;
    lines.try_for_each(|line| reader.read_line(line?, monitor))?;
    reader.finish(monitor)
}
