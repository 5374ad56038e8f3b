//! Parallel composition: which commands execute together, and under which action.

use hashbrown::{HashMap, HashSet};

use crate::error::{Location, Result, describe_unknown, format_count};
use crate::syntax::program::{Renaming, System, SystemOperation};

const MAX_SYNCHRONIZATION_COUNT: usize = 1_000_000;

/// A choice of this kind takes one enabled command from each participant.
#[derive(Clone, Debug)]
pub struct Synchronization<'a> {
    /// Empty for an unlabelled choice.
    pub action: &'a str,
    /// For each participating module, the indices of its commands with the action.
    pub participants: Vec<Vec<usize>>,
}

/// A module, or a composition of modules. Its alphabet is the set of its actions.
#[derive(Default)]
pub struct Process<'a> {
    pub synchronizations: Vec<Synchronization<'a>>,
}

impl<'a> Process<'a> {
    /// Groups a module's commands by action. The commands have the indices from `first_command`.
    pub fn from_actions(actions: &[&'a str], first_command: usize) -> Self {
        let mut synchronizations = Vec::new();
        let mut indices = HashMap::new();
        for (command, &action) in (first_command..).zip(actions) {
            let index = *indices.entry(action).or_insert_with(|| {
                synchronizations.push(Synchronization { action, participants: vec![Vec::new()] });
                synchronizations.len() - 1
            });
            synchronizations[index].participants[0].push(command);
        }
        Self { synchronizations }
    }

    /// An action that is blocked stays in the alphabet, with a participant that has no command.
    fn compose(self, other: Self, actions: Option<&[&str]>, location: Location) -> Result<Self> {
        let list_actions = |process: &Self| -> HashSet<&str> {
            process.synchronizations.iter().map(|s| s.action).filter(|a| !a.is_empty()).collect()
        };
        let common = &list_actions(&self) & &list_actions(&other);
        let is_shared =
            |action: &str| actions.map_or(common.contains(action), |a| a.contains(&action));
        let mut synchronizations = Vec::new();
        for left in self.synchronizations.iter().filter(|left| is_shared(left.action)) {
            for right in other.synchronizations.iter().filter(|right| right.action == left.action) {
                let participants = [&left.participants[..], &right.participants].concat();
                synchronizations.push(Synchronization { action: left.action, participants });
            }
            if synchronizations.len() > MAX_SYNCHRONIZATION_COUNT {
                let limit = format_count(MAX_SYNCHRONIZATION_COUNT);
                return Err(
                    location.make_error(format!("the synchronisations pass the limit of {limit}"))
                );
            }
        }
        for mut single in self.synchronizations.into_iter().chain(other.synchronizations) {
            if !is_shared(single.action) {
                synchronizations.push(single);
            } else if !common.contains(single.action) {
                single.participants = vec![Vec::new()];
                synchronizations.push(single);
            }
        }
        Ok(Self { synchronizations })
    }

    fn rename(&mut self, renaming: &Renaming<'a>) {
        for synchronization in &mut self.synchronizations {
            synchronization.action =
                renaming.get(synchronization.action).unwrap_or(&synchronization.action);
        }
    }
}

/// Composes `modules` so that each action synchronises all modules that have it.
///
/// The commands that execute alone come first, in the order of the file, and then the shared
/// actions in the order of their first use. That order numbers the repeats of an action's name.
pub fn compose_all(modules: Vec<Process>) -> Vec<Synchronization> {
    let mut shared: Vec<Synchronization> = Vec::new();
    let mut indices = HashMap::new();
    for synchronization in modules.into_iter().flat_map(|module| module.synchronizations) {
        let index = *indices.entry(synchronization.action).or_insert(shared.len());
        match shared.get_mut(index).filter(|_| !synchronization.action.is_empty()) {
            Some(earlier) => earlier.participants.extend(synchronization.participants),
            None => shared.push(synchronization),
        }
    }
    let mut solitary = Vec::new();
    for Synchronization { action, participants } in
        shared.extract_if(.., |s| s.participants.len() == 1)
    {
        let isolate =
            |&command: &usize| Synchronization { action, participants: vec![vec![command]] };
        solitary.extend(participants[0].iter().map(isolate));
    }
    solitary.sort_by_key(|synchronization| synchronization.participants[0][0]);
    solitary.extend(shared);
    solitary
}

/// Composes the `modules`, given by name, as the main one of the `systems` says.
pub fn compose_system<'a>(
    systems: &'a [System<'a>],
    mut modules: HashMap<&'a str, Process<'a>>,
) -> Result<Vec<Synchronization<'a>>> {
    let main = systems.iter().find(|system| system.name.is_none()).unwrap_or(&systems[0]);
    let location = main.location;
    let mut unused: HashMap<Option<&str>, &System> = systems.iter().map(|s| (s.name, s)).collect();
    if unused.len() < systems.len() {
        return Err(location.make_error("two system blocks have the same name, or none"));
    }
    unused.remove(&main.name);
    let mut pending: Vec<&SystemOperation> = main.operations.iter().rev().collect();
    let mut stack: Vec<Process> = Vec::new();
    while let Some(operation) = pending.pop() {
        match operation {
            SystemOperation::Module(name) => stack.push(modules.remove(name).ok_or_else(|| {
                let valid = modules.keys().copied().collect();
                location.make_error(describe_unknown("or repeated module", name, valid))
            })?),
            SystemOperation::Reference(name) => {
                let system = unused.remove(&Some(*name)).ok_or_else(|| {
                    let valid = unused.keys().flatten().copied().collect();
                    location.make_error(describe_unknown("or repeated system", name, valid))
                })?;
                pending.extend(system.operations.iter().rev());
            }
            SystemOperation::Parallel(actions) => {
                let right = stack.pop().expect("the parser emits two operands");
                let left = stack.pop().expect("the parser emits two operands");
                stack.push(left.compose(right, actions.as_deref(), location)?);
            }
            SystemOperation::Rename(renaming) => {
                stack.last_mut().expect("the parser emits an operand").rename(renaming);
            }
        }
    }
    if let Some(name) = modules.keys().min() {
        return Err(location.make_error(format!("the system does not contain the module {name}")));
    }
    Ok(stack.remove(0).synchronizations)
}
