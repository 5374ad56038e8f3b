//! Builds the reachable states of a compiled model by breadth-first search.

use super::composition::Synchronization;
use super::model::{BUILT_IN_LABELS, Command, CompiledModel, RewardItem};
use super::node::Valuation;
use super::outcomes::Outcomes;
use super::state::RowInterner;
use super::update::{Factor, sort_factors};
use crate::criterion::{Criterion, Status};
use crate::error::{Error, Location, Monitor, Result, abbreviate};
use crate::explicit::naming::{append_conjunct, format_numbered};
use crate::explicit::{ExplicitModel, Rewards, Transition, check_state_count};
use crate::syntax::ast::Type;

/// The number of expression nodes and outcomes that are evaluated between two calls of the monitor.
const MONITOR_INTERVAL: usize = 1 << 18;

/// The commands that make one choice.
struct Choice {
    action: u32,
    /// The end of its commands in [`Choices::commands`].
    end: usize,
}

/// The enabled choices of the current state.
#[derive(Default)]
struct Choices {
    choices: Vec<Choice>,
    commands: Vec<usize>,
    /// The enabled commands of each participant of one synchronisation.
    enabled: Vec<Vec<usize>>,
}

struct Explorer<'a> {
    source: &'a CompiledModel<'a>,
    monitor: Monitor<'a>,
    model: ExplicitModel,
    states: RowInterner,
    observations: RowInterner,
    outcomes: Outcomes<'a>,
    /// The current state, packed and as values.
    state: Vec<u64>,
    values: Vec<f64>,
    observed_bits: Vec<u64>,
    name_buffer: String,
    work_count: usize,
}

impl Explorer<'_> {
    fn make_error(&self, location: Location, cause: impl std::fmt::Display) -> Error {
        let mut state = String::new();
        for (variable, &value) in self.source.variables.iter().zip(&self.values) {
            append_conjunct(&mut state, variable.name, variable.value_type == Type::Bool, value);
        }
        location.make_error(format!("{cause}, in the state {}", abbreviate(&state)))
    }

    fn count_work(&mut self, count: usize) -> Result<()> {
        self.work_count += count;
        if self.work_count >= MONITOR_INTERVAL {
            self.work_count = 0;
            (self.monitor)(self.model.get_progress())?;
        }
        Ok(())
    }

    /// Adds a choice for each combination of enabled commands. The last participant varies fastest.
    fn add_combinations(
        &self,
        synchronization: &Synchronization,
        action: u32,
        output: &mut Choices,
    ) -> Result<()> {
        const MAX_COMMAND_COUNT: usize = 20_000_000;
        let valuation = Valuation { current: &self.values, next: &[] };
        let mut combination_count = 1_usize;
        for (commands, enabled) in synchronization.participants.iter().zip(&mut output.enabled) {
            enabled.clear();
            for &index in commands {
                let Command { guard, location, .. } = &self.source.commands[index];
                if guard.holds(&valuation).map_err(|fault| self.make_error(*location, fault))? {
                    enabled.push(index);
                }
            }
            if enabled.is_empty() {
                return Ok(());
            }
            combination_count = combination_count.saturating_mul(enabled.len());
        }
        let enabled = &output.enabled[..synchronization.participants.len()];
        if combination_count
            > (MAX_COMMAND_COUNT.saturating_sub(output.commands.len())) / enabled.len()
        {
            let location = self.source.commands[enabled[0][0]].location;
            return Err(self.make_error(location, "the commands synchronise in too many ways"));
        }
        for mut combination in 0..combination_count {
            let start = output.commands.len();
            for commands in enabled.iter().rev() {
                if let [only] = commands[..] {
                    output.commands.push(only);
                } else {
                    output.commands.push(commands[combination % commands.len()]);
                    combination /= commands.len();
                }
            }
            output.commands[start..].reverse();
            output.choices.push(Choice { action, end: output.commands.len() });
        }
        Ok(())
    }

    fn apply_factor(&mut self, command: &Command, factor: &Factor) -> Result<()> {
        let result = self.outcomes.apply(&factor.update, 0, &self.values);
        result.map_err(|fault| {
            self.make_error(command.location, fault.describe(&self.source.variables))
        })
    }

    /// Computes the outcomes of executing `commands` together.
    fn apply_commands(&mut self, commands: &[usize]) -> Result<()> {
        let source = self.source;
        let commands = commands.iter().map(|&index| &source.commands[index]);
        let mut factors =
            commands.clone().flat_map(|c| c.factors.iter().map(move |factor| (c, factor)));
        let dependent = commands.clone().find(|command| command.has_dependencies);
        let Some(dependent) = dependent.filter(|_| commands.len() > 1) else {
            return factors.try_for_each(|(command, factor)| self.apply_factor(command, factor));
        };
        let mut factors: Vec<_> = factors.collect();
        sort_factors(&mut factors, |&(_, factor)| factor).map_err(|conflict| {
            self.make_error(dependent.location, conflict.describe(&source.variables))
        })?;
        factors.into_iter().try_for_each(|(command, factor)| self.apply_factor(command, factor))
    }

    /// Returns the sum of the `items`, in expectation over the current outcomes.
    ///
    /// A sum that differs from 0 by rounding alone is 0. On a cycle, it would add up to infinity.
    fn sum_rewards<'i>(&self, items: impl Iterator<Item = &'i RewardItem>) -> Result<f64> {
        let (mut sum, mut magnitude, mut term_count) = (0.0_f64, 0.0, 0.0);
        let mut add_term = |term: f64| {
            sum += term;
            magnitude += term.abs();
            term_count += f64::from(term != 0.0);
        };
        for item in items {
            let evaluate = |next| {
                let valuation = Valuation { current: &self.values, next };
                let amount = match item.guard.holds(&valuation) {
                    Ok(true) => item.amount.evaluate(&valuation),
                    otherwise => otherwise.map(f64::from),
                };
                match amount {
                    Ok(amount) if amount.is_finite() => Ok(amount),
                    Ok(amount) => {
                        Err(self.make_error(item.location, format!("the reward is {amount}")))
                    }
                    Err(fault) => Err(self.make_error(item.location, fault)),
                }
            };
            if !item.reads_successor {
                add_term(evaluate(&[])?);
                continue;
            }
            let total_probability: f64 = self.outcomes.probabilities.iter().sum();
            for (index, probability) in self.outcomes.probabilities.iter().enumerate() {
                add_term(
                    probability / total_probability * evaluate(self.outcomes.get_state(index))?,
                );
            }
        }
        let is_rounding = sum.is_finite() && sum.abs() <= term_count * f64::EPSILON * magnitude;
        Ok(if is_rounding { 0.0 } else { sum })
    }

    /// Adds the choice that executes `commands`. Without any, it is the self-loop of a deadlock,
    /// which has a state reward but no transition reward.
    fn add_choice(&mut self, action: u32, commands: &[usize]) -> Result<()> {
        self.outcomes.reset(&self.state);
        self.apply_commands(commands)?;
        for (index, &probability) in self.outcomes.probabilities.iter().enumerate() {
            let target = self.states.intern(self.outcomes.get_state(index));
            self.model.transitions.push(Transition { target, probability });
        }
        check_state_count(self.states.get_row_count(), "Choose smaller constants")?;
        self.model.finish_choice(action, self.monitor)?;
        if self.source.is_partially_observable {
            let mix = |key: u64, &command: &usize| {
                (key.rotate_left(26) ^ command as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
            };
            self.model.origins.push(commands.iter().fold(1, mix));
        }
        for (index, structure) in self.source.rewards.iter().enumerate() {
            let (Ok(structure), Ok(_)) = (structure, &self.model.rewards[index].values) else {
                continue;
            };
            let items = if commands.is_empty() {
                &[][..]
            } else {
                &structure.action_items[action as usize]
            };
            let reward = self.sum_rewards(structure.state_items.iter().chain(items));
            match (reward, &mut self.model.rewards[index].values) {
                (Ok(reward), Ok(values)) => values.push(reward),
                (reward, values) => *values = reward.map(|_| Vec::new()),
            }
        }
        self.count_work(self.outcomes.probabilities.len())
    }

    fn add_observation(&mut self) -> Result<()> {
        let source = self.source;
        self.observed_bits.clear();
        for observable in &source.observables {
            let value = observable.value.evaluate(&Valuation { current: &self.values, next: &[] });
            let value = value.map_err(|fault| self.make_error(observable.location, fault))?;
            self.observed_bits.push(if value.is_nan() { f64::NAN } else { value + 0.0 }.to_bits());
        }
        let new_index = self.model.observation_names.len() as u32;
        let index = match source.is_partially_observable {
            true => self.observations.intern(&self.observed_bits),
            false => new_index,
        };
        self.model.observations.push(index);
        if index == new_index {
            self.name_buffer.clear();
            for (observable, &bits) in source.observables.iter().zip(&self.observed_bits) {
                let is_boolean = observable.value_type == Type::Bool;
                append_conjunct(
                    &mut self.name_buffer,
                    observable.name,
                    is_boolean,
                    f64::from_bits(bits),
                );
            }
            self.model.observation_names.push(match source.observables.is_empty() {
                true => format_numbered(source.is_partially_observable, index),
                false => self.name_buffer.clone(),
            });
        }
        Ok(())
    }
}

/// A model, and for each criterion the status of each state.
pub struct Exploration {
    pub model: ExplicitModel,
    pub statuses: Vec<Vec<Status>>,
}

/// Explores `source` from its initial state. A state that decides all `criteria` gets no choices.
pub fn explore(
    source: &CompiledModel,
    reward_names: &[&str],
    criteria: &[Criterion],
    monitor: Monitor,
) -> Result<Exploration> {
    let (variable_count, word_count) = (source.variables.len(), source.initial_state.len());
    let is_partially_observable = source.is_partially_observable;
    let mut model = ExplicitModel { is_partially_observable, ..ExplicitModel::default() };
    model.action_names.resize(source.action_indices.len(), String::new());
    for (&name, &index) in &source.action_indices {
        model.action_names[index as usize] = name.into();
    }
    for (&name, structure) in reward_names.iter().zip(&source.rewards) {
        let values = structure.as_ref().map(|_| Vec::new()).map_err(Error::clone);
        model.rewards.push(Rewards { name: name.into(), values });
    }
    let mut explorer = Explorer {
        source,
        monitor,
        model,
        states: RowInterner::new(word_count),
        observations: RowInterner::new(source.observables.len()),
        outcomes: Outcomes::new(&source.variables, word_count),
        state: source.initial_state.clone(),
        values: vec![0.0; variable_count + BUILT_IN_LABELS.len()],
        observed_bits: Vec::new(),
        name_buffer: String::new(),
        work_count: 0,
    };
    explorer.states.intern(&source.initial_state);
    let actions: Vec<u32> =
        source.synchronizations.iter().map(|s| source.action_indices[s.action]).collect();
    let participant_count = source.synchronizations.iter().map(|s| s.participants.len()).max();
    let mut enabled = Choices::default();
    enabled.enabled.resize(participant_count.unwrap_or(0), Vec::new());
    let mut statuses = vec![Vec::new(); criteria.len()];
    while let index = explorer.model.get_state_count()
        && index < explorer.states.get_row_count()
    {
        for reward_index in criteria.iter().filter_map(|criterion| criterion.reward_index) {
            explorer.model.rewards[reward_index].values.as_ref().map_err(Error::clone)?;
        }
        explorer.state.copy_from_slice(explorer.states.get_row(index));
        for (value, variable) in explorer.values.iter_mut().zip(&source.variables) {
            *value = variable.field.read(&explorer.state).into();
        }
        enabled.choices.clear();
        enabled.commands.clear();
        for (synchronization, &action) in source.synchronizations.iter().zip(&actions) {
            explorer.add_combinations(synchronization, action, &mut enabled)?;
        }
        let built_in_labels = [index == 0, enabled.choices.is_empty()].map(f64::from);
        explorer.values[variable_count..].copy_from_slice(&built_in_labels);
        explorer.add_observation()?;
        let mut is_open = criteria.is_empty();
        for (criterion, statuses) in criteria.iter().zip(&mut statuses) {
            statuses.push(criterion.evaluate_status(&explorer.values)?);
            is_open |= statuses[index] == Status::Open;
        }
        if is_open {
            let mut start = 0;
            for &Choice { action, end } in &enabled.choices {
                explorer.add_choice(action, &enabled.commands[start..end])?;
                start = end;
            }
            if enabled.choices.is_empty() {
                explorer.add_choice(0, &[])?;
            }
        }
        explorer.model.finish_state();
        explorer.count_work(source.node_count + enabled.commands.len() + 1)?;
    }
    Ok(Exploration { model: explorer.model, statuses })
}
