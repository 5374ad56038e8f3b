//! The entry points: from a file's text or from arrays to a task.

use crate::criterion::{Criterion, Status, compile_criteria};
use crate::error::{Monitor, Result, bail};
use crate::explicit::LabeledModel;
use crate::explicit::arrays::ModelArrays;
use crate::explicit::drn::{is_drn, read_drn};
use crate::semantics::compiler::Compiler;
use crate::semantics::explore::{Exploration, explore};
use crate::semantics::model::ModelCompiler;
use crate::semantics::scope::Binding;
use crate::syntax::ast::{Expression, ExpressionKind, Type};
use crate::syntax::program::{Program, parse_constant_values, parse_program};
use crate::syntax::property::{Query, SUPPORTED_OBJECTIVES, parse_query};
use crate::task::Task;

#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// The text of a property, or of a property file with one property.
    pub objective: &'a str,
    /// Values for undefined constants, such as `N=4,p=0.1`.
    pub constants: &'a str,
    /// Whether the agent sees the step where the objective has a step bound.
    pub shows_step: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ModelSizes {
    pub state_count: usize,
    pub choice_count: usize,
    pub observation_count: usize,
}

const FILE_ADVICE: &str = "Give each of them a label of its own";
const ARRAY_ADVICE: &str = "Build the model with a distinct choice label for each, or pass \
    positional_actions=True if all states with one observation list their choices in the same order";

/// The criteria of a query, and the model that was explored for them.
struct Built {
    criteria: Vec<Criterion>,
    exploration: Exploration,
}

fn build_program(
    program: &Program,
    query: &Query,
    request: Request,
    monitor: Monitor,
) -> Result<Built> {
    let values = parse_constant_values(request.constants)?;
    let mut model_compiler = ModelCompiler::new(program)?;
    model_compiler.compiler.scope.declare_property_file(&query.declarations)?;
    model_compiler.compiler.scope.define_constants(&values)?;
    model_compiler.declare_variables(monitor)?;
    let reward_names: Vec<&str> = program.rewards.iter().map(|rewards| rewards.name).collect();
    let compiler = &mut model_compiler.compiler;
    let criteria =
        compile_criteria(compiler, &query.properties, &reward_names, request.shows_step)?;
    let compiled = model_compiler.finish(&query.declarations.constants)?;
    let exploration = explore(&compiled, &reward_names, &criteria, monitor)?;
    Ok(Built { criteria, exploration })
}

/// Evaluates `query` on a model that has only labels.
fn evaluate_labels(
    labeled: LabeledModel,
    query: &Query,
    request: Request,
    monitor: Monitor,
) -> Result<Built> {
    let LabeledModel { model, labels } = labeled;
    let constant_values = parse_constant_values(request.constants)?;
    let mut compiler = Compiler::default();
    let mut state_labels = vec![Vec::new(); model.get_state_count()];
    for (index, label) in labels.iter().enumerate() {
        let binding = Binding::Variable { index, value_type: Type::Bool };
        compiler.scope.labels.insert(&label.name, binding);
        label.states.iter().for_each(|&state| state_labels[state as usize].push(index));
    }
    compiler.scope.declare_property_file(&query.declarations)?;
    compiler.scope.define_constants(&constant_values)?;
    // The label of a Boolean variable has that variable's name, so it needs no quotes.
    for (&name, &binding) in &compiler.scope.labels {
        compiler.scope.names.entry(name).or_insert(binding);
    }
    let reward_names: Vec<&str> = model.rewards.iter().map(|rewards| &*rewards.name).collect();
    let criteria =
        compile_criteria(&mut compiler, &query.properties, &reward_names, request.shows_step)?;
    let mut statuses: Vec<Vec<Status>> = vec![Vec::new(); criteria.len()];
    let mut values = vec![0.0; labels.len()];
    for (state, indices) in state_labels.iter().enumerate() {
        if state % 1024 == 0 {
            monitor(model.get_progress())?;
        }
        indices.iter().for_each(|&index| values[index] = 1.0);
        for (criterion, statuses) in criteria.iter().zip(&mut statuses) {
            statuses.push(criterion.evaluate_status(&values)?);
        }
        indices.iter().for_each(|&index| values[index] = 0.0);
    }
    Ok(Built { criteria, exploration: Exploration { model, statuses } })
}

/// Reads the `text` of a PRISM or DRN file, and applies the objective of `request`.
pub fn read_task(text: &str, request: Request, monitor: Monitor) -> Result<Task> {
    // A model that is out of scope is rejected first, since no other objective would help.
    let program = (!is_drn(text)).then(|| parse_program(text)).transpose()?;
    if request.objective.trim().is_empty() {
        bail!(argument = "objective", "a PRISM or DRN model needs one. {SUPPORTED_OBJECTIVES}");
    }
    let query = parse_query(request.objective, &[])?;
    let built = match program {
        Some(program) => build_program(&program, &query, request, monitor)?,
        None => evaluate_labels(read_drn(text, monitor)?, &query, request, monitor)?,
    };
    Task::new(built.exploration, &built.criteria, FILE_ADVICE, monitor)
}

/// Returns the sizes of the whole model in `text`, whatever the objective.
pub fn measure_model(text: &str, constants: &str, monitor: Monitor) -> Result<ModelSizes> {
    let (query, request) =
        (Query::default(), Request { objective: "", constants, shows_step: true });
    let built = match is_drn(text) {
        true => evaluate_labels(read_drn(text, monitor)?, &query, request, monitor)?,
        false => build_program(&parse_program(text)?, &query, request, monitor)?,
    };
    let model = built.exploration.model;
    Ok(ModelSizes {
        state_count: model.get_state_count(),
        choice_count: model.actions.len(),
        observation_count: model.observation_names.len(),
    })
}

/// Applies `objective` to a model that Storm has built.
///
/// Storm labels the states of each expression in a property with the expression's text. So that
/// text stands for the label, also without quotes.
pub fn convert_arrays(arrays: ModelArrays, objective: &str, monitor: Monitor) -> Result<Task> {
    let is_atom = |name: &&str| name.contains(|c: char| !c.is_alphanumeric() && c != '_');
    let atoms: Vec<&str> = arrays.labels.iter().map(|label| &*label.name).filter(is_atom).collect();
    let query = parse_query(objective, &atoms)?;
    let is_ambiguous = |selector: &Option<Expression>| {
        !selector.as_ref().is_some_and(|s| matches!(s.kind, ExpressionKind::Label(_)))
    };
    if arrays.rewards.len() > 1
        && query.properties.iter().any(|p| !p.is_probability && is_ambiguous(&p.reward_selector))
    {
        let names: Vec<&str> = arrays.rewards.iter().map(|rewards| &*rewards.name).collect();
        bail!(
            argument = "objective",
            "name one of the rewards {names:?}, as in R{{\"name\"}}, since a model that \
             Storm has built does not keep their order"
        );
    }
    let request = Request { objective, constants: "", shows_step: true };
    let built = evaluate_labels(arrays.convert(monitor)?, &query, request, monitor)?;
    Task::new(built.exploration, &built.criteria, ARRAY_ADVICE, monitor)
}
