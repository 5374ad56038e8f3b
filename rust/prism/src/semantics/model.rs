//! Compiles a model file: its variables, commands, rewards and initial state.

use hashbrown::{HashMap, HashSet};

use super::compiler::{Access, Compiler, make_undefined_constants_error};
use super::composition::{Process, Synchronization, compose_all, compose_system};
use super::initial_state::solve_initial_condition;
use super::node::Node;
use super::observation::{Observable, compile_observables};
use super::scope::Binding;
use super::state::{Field, Variable};
use super::update::{Factor, Update, UpdateCompiler};
use crate::error::{Location, Monitor, Result, describe_unknown};
use crate::syntax::ast::{Constant, Type};
use crate::syntax::program::{self, Domain, Module, Program, Renaming, Rewards, SystemOperation};

/// These labels follow the variables in a valuation, in this order.
pub const BUILT_IN_LABELS: [&str; 2] = ["init", "deadlock"];

pub struct Command {
    pub location: Location,
    pub guard: Node,
    pub factors: Vec<Factor>,
    /// Whether it assigns a global variable or reads another module's primed variable. Only then
    /// can it conflict with a synchronising command, or have to follow one.
    pub has_dependencies: bool,
}

pub struct RewardItem {
    pub location: Location,
    pub guard: Node,
    pub amount: Node,
    pub reads_successor: bool,
}

#[derive(Default)]
pub struct RewardStructure {
    pub state_items: Vec<RewardItem>,
    /// The items of each action, by the action's index.
    pub action_items: Vec<Vec<RewardItem>>,
}

pub struct CompiledModel<'a> {
    pub is_partially_observable: bool,
    pub variables: Vec<Variable<'a>>,
    pub initial_state: Vec<u64>,
    pub commands: Vec<Command>,
    pub synchronizations: Vec<Synchronization<'a>>,
    /// The empty name has the index 0.
    pub action_indices: HashMap<&'a str, u32>,
    /// An error in a structure matters only if the objective uses that structure.
    pub rewards: Vec<Result<RewardStructure>>,
    pub observables: Vec<Observable<'a>>,
    /// The size of all expressions, which estimates the work for one state.
    pub node_count: usize,
}

/// A variable's declaration, in its own module or in a renamed copy.
struct Declaration<'a> {
    syntax: &'a program::Variable<'a>,
    module: Option<usize>,
    renaming: Option<&'a Renaming<'a>>,
}

/// Returns the module that holds the variables and commands of `module`.
fn find_base<'a>(program: &'a Program<'a>, module: &'a Module<'a>) -> Result<&'a Module<'a>> {
    let Some(name) = module.base else { return Ok(module) };
    let mut originals = program.modules.iter().filter(|other| other.base.is_none());
    let valid = originals.clone().map(|other| other.name);
    originals.find(|other| other.name == name).ok_or_else(|| {
        module.location.make_error(describe_unknown("base module", name, valid.collect()))
    })
}

/// Lists the variables in the order of the file.
fn list_variables<'a>(program: &'a Program<'a>) -> Result<Vec<Declaration<'a>>> {
    let declare_global = |global: &'a program::Global| Declaration {
        syntax: &global.variable,
        module: None,
        renaming: None,
    };
    let mut globals = program.globals.iter().peekable();
    let mut declarations = Vec::new();
    for (index, module) in program.modules.iter().enumerate() {
        while let Some(global) = globals.next_if(|global| global.preceding_module_count <= index) {
            declarations.push(declare_global(global));
        }
        for syntax in &find_base(program, module)?.variables {
            if module.base.is_some() && !module.renaming.contains_key(syntax.name) {
                let cause = format!("the module must rename the variable {}", syntax.name);
                return Err(module.location.make_error(cause));
            }
            let renaming = Some(&module.renaming);
            declarations.push(Declaration { syntax, module: Some(index), renaming });
        }
    }
    declarations.extend(globals.map(declare_global));
    Ok(declarations)
}

/// Collects the variables to which `update` can give another value than the current one.
fn collect_changed_variables(update: &Update, changed: &mut HashSet<usize>) {
    let mut visit = |child| collect_changed_variables(child, changed);
    match update {
        Update::Assignment { variable, value: Node::Variable(source) } if variable == source => {}
        Update::Assignment { variable, .. } | Update::Uniform { variable, .. } => {
            changed.insert(*variable);
        }
        Update::Product(factors) => factors.iter().for_each(|factor| visit(&factor.update)),
        Update::Sum(terms) => terms.iter().for_each(|term| visit(&term.update)),
        Update::Conditional { branches, otherwise } => {
            branches.iter().for_each(|branch| visit(&branch.body));
            visit(otherwise);
        }
    }
}

/// Lists the actions before and during composition, which may hide or rename them.
fn list_actions<'a>(program: &'a Program<'a>) -> Vec<&'a str> {
    let mut actions = Vec::new();
    for module in &program.modules {
        let commands = find_base(program, module).into_iter().flat_map(|base| &base.commands);
        let rename = |action| *module.renaming.get(action).unwrap_or(&action);
        actions.extend(commands.map(|command| rename(command.action)));
    }
    for operation in program.systems.iter().flat_map(|system| &system.operations) {
        if let SystemOperation::Rename(renaming) = operation {
            actions.extend(renaming.values());
        }
    }
    actions
}

fn is_unsatisfiable(guard: &Node) -> bool {
    let is_false = |node: &Node| matches!(node, Node::Constant(0.0));
    is_false(guard) || matches!(guard, Node::All(operands) if operands.iter().any(is_false))
}

pub struct ModelCompiler<'a> {
    pub compiler: Compiler<'a>,
    program: &'a Program<'a>,
    initial_values: Vec<f64>,
    word_count: usize,
    /// The variables that can change, whatever the values of the undefined constants.
    changed_variables: HashSet<usize>,
}

impl<'a> ModelCompiler<'a> {
    /// Declares the model's constants, formulas and labels.
    pub fn new(program: &'a Program<'a>) -> Result<Self> {
        let mut compiler = Compiler::default();
        compiler.scope.declare_constants(&program.constants)?;
        compiler.scope.declare_formulas(&program.formulas)?;
        for variable in &program.observed_variables {
            compiler.scope.labels.insert(variable.name, Binding::Expression(&variable.value));
        }
        compiler.scope.declare_labels(&program.observables)?;
        compiler.scope.declare_labels(&program.labels)?;
        let (initial_values, changed_variables) = Default::default();
        Ok(Self { compiler, program, initial_values, word_count: 0, changed_variables })
    }

    /// Evaluates the model's constants, which must all be defined by now, and declares the
    /// variables and the built-in labels.
    pub fn declare_variables(&mut self, monitor: Monitor) -> Result<()> {
        let program = self.program;
        self.evaluate_constants()?;
        let declarations = list_variables(program)?;
        for (index, declaration) in declarations.iter().enumerate() {
            self.compiler.renaming = declaration.renaming;
            let name = self.compiler.rename(declaration.syntax.name);
            let is_bool = matches!(declaration.syntax.domain, Domain::Bool);
            let value_type = if is_bool { Type::Bool } else { Type::Int };
            let binding = Binding::Variable { index, value_type };
            self.compiler.scope.declare(name, binding, declaration.syntax.location)?;
        }
        let mut bit_count = 0;
        for declaration in &declarations {
            self.allocate_variable(declaration, &mut bit_count)?;
        }
        self.compiler.renaming = None;
        self.word_count = bit_count.div_ceil(64);
        // The built-in labels are not declared yet, so the condition reads only variables.
        if let Some(condition) = &program.initial_condition {
            let node = self.compiler.compile_as(condition, Type::Bool)?;
            let variables = &self.compiler.scope.variables;
            self.initial_values =
                solve_initial_condition(&node, condition.location, variables, monitor)?;
        }
        for (index, name) in (declarations.len()..).zip(BUILT_IN_LABELS) {
            let binding = Binding::Variable { index, value_type: Type::Bool };
            self.compiler.scope.labels.entry(name).or_insert(binding);
        }
        Ok(())
    }

    fn evaluate_constants(&mut self) -> Result<()> {
        let constants = &self.program.constants;
        let scope = &self.compiler.scope;
        let is_undefined =
            |name: &&str| scope.get_constant(name).is_some_and(|c| c.definition.is_none());
        let undefined: Vec<&str> = constants.iter().map(|c| c.name).filter(is_undefined).collect();
        if !undefined.is_empty() {
            return Err(make_undefined_constants_error(&undefined));
        }
        for constant in constants {
            self.compiler.compile_name(constant.name, constant.location)?;
        }
        Ok(())
    }

    fn allocate_variable(
        &mut self,
        declaration: &Declaration<'a>,
        bit_count: &mut usize,
    ) -> Result<()> {
        let Declaration { syntax, module, renaming } = *declaration;
        let compiler = &mut self.compiler;
        compiler.renaming = renaming;
        let (value_type, low, high) = match &syntax.domain {
            Domain::Bool => (Type::Bool, 0, 1),
            Domain::Int => (Type::Int, i32::MIN, i32::MAX),
            Domain::Range(range) => (
                Type::Int,
                compiler.evaluate_constant(&range.low, Type::Int)? as i32,
                compiler.evaluate_constant(&range.high, Type::Int)? as i32,
            ),
        };
        let name = compiler.rename(syntax.name);
        let initial_value = match &syntax.initial_value {
            Some(_) if self.program.initial_condition.is_some() => {
                let cause =
                    format!("{name} has an initial value, although init ... endinit is given");
                return Err(syntax.location.make_error(cause));
            }
            Some(value) => compiler.evaluate_constant(value, value_type)? as i32,
            None if matches!(syntax.domain, Domain::Int) => 0,
            None => low,
        };
        if !(low..=high).contains(&initial_value) {
            let cause = format!("{name}={initial_value} is out of the range [{low}..{high}]");
            return Err(syntax.location.make_error(cause));
        }
        let field = Field::allocate(low, high, bit_count);
        compiler.scope.variables.push(Variable { name, value_type, field, module });
        self.initial_values.push(initial_value.into());
        Ok(())
    }

    fn compile_command(
        &mut self,
        command: &'a program::Command<'a>,
        module: usize,
    ) -> Result<Command> {
        let (compiler, location) = (&mut self.compiler, command.location);
        (compiler.access, compiler.has_read_parameter) = (Access::State, false);
        let guard = compiler.compile_as(&command.guard, Type::Bool)?;
        let is_dead = is_unsatisfiable(&guard) && !compiler.has_read_parameter;
        compiler.access = Access::Transition;
        compiler.primed_reads.clear();
        let factor = UpdateCompiler { compiler, location, module }.compile(&command.update)?;
        if !is_dead {
            collect_changed_variables(&factor.update, &mut self.changed_variables);
        }
        let is_global = |&index: &usize| self.compiler.scope.variables[index].module.is_none();
        let has_dependencies =
            !factor.primed_reads.is_empty() || factor.assigned.iter().any(is_global);
        Ok(Command { location, guard, factors: factor.flatten(), has_dependencies })
    }

    fn compile_modules(&mut self, commands: &mut Vec<Command>) -> Result<Vec<Synchronization<'a>>> {
        let program = self.program;
        let (mut processes, mut names) = (Vec::new(), HashSet::new());
        for (index, module) in program.modules.iter().enumerate() {
            if !names.insert(module.name) {
                let cause = format!("the module {} is declared twice", module.name);
                return Err(module.location.make_error(cause));
            }
            self.compiler.renaming = Some(&module.renaming);
            let syntax = &find_base(program, module)?.commands;
            let actions: Vec<_> = syntax.iter().map(|c| self.compiler.rename(c.action)).collect();
            processes.push(Process::from_actions(&actions, commands.len()));
            for command in syntax {
                commands.push(self.compile_command(command, index)?);
            }
        }
        self.compiler.renaming = None;
        if program.systems.is_empty() {
            return Ok(compose_all(processes));
        }
        let names = program.modules.iter().map(|module| module.name);
        compose_system(&program.systems, names.zip(processes).collect())
    }

    fn compile_rewards(
        &mut self,
        rewards: &'a Rewards<'a>,
        action_indices: &HashMap<&str, u32>,
    ) -> Result<RewardStructure> {
        let mut structure = RewardStructure::default();
        structure.action_items.resize_with(action_indices.len(), Vec::new);
        for item in &rewards.items {
            let (compiler, location) = (&mut self.compiler, item.guard.location);
            compiler.access =
                if item.action.is_some() { Access::Transition } else { Access::State };
            compiler.primed_reads.clear();
            let guard = compiler.compile_as(&item.guard, Type::Bool)?;
            let amount = compiler.compile_as(&item.amount, Type::Double)?;
            let items = match item.action {
                None => &mut structure.state_items,
                Some(action) if let Some(&index) = action_indices.get(action) => {
                    &mut structure.action_items[index as usize]
                }
                Some(action) => {
                    let valid = action_indices.keys().copied().filter(|a| !a.is_empty()).collect();
                    return Err(location.make_error(describe_unknown("action", action, valid)));
                }
            };
            let reads_successor = !compiler.primed_reads.is_empty();
            items.push(RewardItem { location, guard, amount, reads_successor });
        }
        Ok(structure)
    }

    /// Compiles the rest of the model. `property_constants` are those of the property file.
    pub fn finish(mut self, property_constants: &'a [Constant<'a>]) -> Result<CompiledModel<'a>> {
        let program = self.program;
        for label in &program.labels {
            self.compiler.compile_as(&label.value, Type::Bool)?;
        }
        // A guard cannot depend on "deadlock", which depends on the guards.
        self.compiler.scope.labels.retain(|_, binding| matches!(binding, Binding::Expression(_)));
        self.compiler.access = Access::Transition;
        let formulas = program.formulas.iter();
        let formula_types = formulas
            .map(|formula| {
                Ok(self.compiler.compile_name(formula.name, formula.location)?.value_type)
            })
            .collect::<Result<Vec<_>>>()?;
        let mut commands = Vec::new();
        let synchronizations = self.compile_modules(&mut commands)?;
        let mut action_indices = HashMap::from([("", 0)]);
        for action in synchronizations.iter().map(|s| s.action).chain(list_actions(program)) {
            let index = action_indices.len() as u32;
            action_indices.entry(action).or_insert(index);
        }
        let rewards =
            program.rewards.iter().map(|r| self.compile_rewards(r, &action_indices)).collect();

        let variables = self.compiler.scope.variables.clone();
        let mut initial_state = vec![0; self.word_count];
        let mut mutable_variables = HashSet::new();
        for (index, variable) in variables.iter().enumerate() {
            variable.field.write(&mut initial_state, self.initial_values[index] as i32);
            let is_always_named = variable.module.is_none() || program.initial_condition.is_some();
            if is_always_named || self.changed_variables.contains(&index) {
                mutable_variables.insert(variable.name);
            }
        }
        self.compiler.access = Access::State;
        let observables = compile_observables(
            &mut self.compiler,
            program,
            property_constants,
            &formula_types,
            &mutable_variables,
        )?;
        Ok(CompiledModel {
            is_partially_observable: program.is_partially_observable,
            variables,
            initial_state,
            commands,
            synchronizations,
            action_indices,
            rewards,
            observables,
            node_count: self.compiler.node_count,
        })
    }
}
