//! Selects the variables and observables that name a state's observation.

use hashbrown::HashSet;

use super::compiler::Compiler;
use super::name_order::NameOrder;
use super::node::Node;
use crate::error::{Location, Result};
use crate::syntax::ast::{Constant, Definition, ExpressionKind, Type};
use crate::syntax::program::Program;

/// The name of a Boolean that takes a key in [`NameOrder`], and never appears in a name.
const RESERVED_NAME: &str = "#";

/// One component of an observation.
pub struct Observable<'a> {
    pub location: Location,
    pub name: &'a str,
    pub value_type: Type,
    pub value: Node,
}

/// Returns the components in the order of the name. An MDP observes all its variables.
///
/// A variable that is not among the `mutable_variables` has one value, and is left out.
pub fn compile_observables<'a>(
    compiler: &mut Compiler<'a>,
    program: &'a Program<'a>,
    property_constants: &'a [Constant<'a>],
    formula_types: &[Type],
    mutable_variables: &HashSet<&'a str>,
) -> Result<Vec<Observable<'a>>> {
    let mut order = NameOrder::default();
    for constant in &program.constants {
        order.declare(constant.name, constant.value_type);
    }
    for variable in &compiler.scope.variables {
        order.declare(variable.name, variable.value_type);
    }
    for constant in property_constants {
        if compiler.scope.get_constant(constant.name).is_some_and(|c| c.value.is_some()) {
            order.declare(constant.name, constant.value_type);
        }
    }
    for (formula, &value_type) in program.formulas.iter().zip(formula_types) {
        order.declare(formula.name, value_type);
    }
    order.declare(RESERVED_NAME, Type::Bool);

    let mut expressions = Vec::new();
    for Definition { location, name, value } in &program.observables {
        let is_variable = matches!(value.kind, ExpressionKind::Name(other) if other == *name);
        if !is_variable && program.observed_variables.iter().any(|other| other.name == *name) {
            return Err(location.make_error(format!("the observable \"{name}\" is declared twice")));
        }
        let typed = compiler.compile(value)?;
        let value_type = typed.value_type;
        order.declare(name, if value_type == Type::Int { Type::Int } else { Type::Bool });
        expressions.push(Observable { location: *location, name, value_type, value: typed.node });
    }
    for variable in &program.observed_variables {
        compiler.find_variable(variable.name, variable.location)?;
    }
    let names = if program.is_partially_observable {
        let observed = program.observed_variables.iter().map(|variable| variable.name);
        let observed = observed.filter(|name| mutable_variables.contains(name));
        order.sort(observed.chain(program.observables.iter().map(|observable| observable.name)))
    } else {
        order.sort(mutable_variables.iter().copied().chain([RESERVED_NAME]))
    };
    let location = program.modules[0].location;
    let mut observables = Vec::new();
    for name in names.into_iter().filter(|name| mutable_variables.contains(name)) {
        observables.push(match expressions.iter().position(|observable| observable.name == name) {
            Some(index) => expressions.remove(index),
            None => {
                let typed = compiler.compile_name(name, location)?;
                Observable { location, name, value_type: typed.value_type, value: typed.node }
            }
        });
    }
    observables.extend(expressions);
    Ok(observables)
}
