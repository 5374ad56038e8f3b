//! The names that expressions can refer to.

use hashbrown::HashMap;

use super::state::Variable;
use crate::error::{Location, Result, abbreviate, bail, describe_unknown};
use crate::syntax::ast::{Constant, Definition, Expression, Type};
use crate::syntax::property_file::Declarations;

#[derive(Clone, Copy)]
pub struct ConstantBinding<'a> {
    pub value_type: Type,
    pub definition: Option<&'a Expression<'a>>,
    /// Set once the definition has been evaluated.
    pub value: Option<f64>,
    /// Whether the value depends on the caller's `constants`.
    pub is_parameter: bool,
}

#[derive(Clone, Copy)]
pub enum Binding<'a> {
    Constant(ConstantBinding<'a>),
    /// A formula, a label or an observable.
    Expression(&'a Expression<'a>),
    /// An index into the valuation. A built-in or explicit label is a Boolean variable too.
    Variable {
        index: usize,
        value_type: Type,
    },
}

#[derive(Default)]
pub struct Scope<'a> {
    pub names: HashMap<&'a str, Binding<'a>>,
    pub labels: HashMap<&'a str, Binding<'a>>,
    pub variables: Vec<Variable<'a>>,
}

impl<'a> Scope<'a> {
    pub fn declare(&mut self, name: &'a str, binding: Binding<'a>, at: Location) -> Result<()> {
        match self.names.insert(name, binding) {
            Some(_) => Err(at.make_error(format!("the name '{name}' is declared twice"))),
            None => Ok(()),
        }
    }

    pub fn declare_constants(&mut self, constants: &'a [Constant<'a>]) -> Result<()> {
        constants.iter().try_for_each(|constant| {
            let binding = ConstantBinding {
                value_type: constant.value_type,
                definition: constant.value.as_ref(),
                value: None,
                is_parameter: constant.value.is_none(),
            };
            self.declare(constant.name, Binding::Constant(binding), constant.location)
        })
    }

    pub fn declare_formulas(&mut self, formulas: &'a [Definition<'a>]) -> Result<()> {
        formulas.iter().try_for_each(|formula| {
            self.declare(formula.name, Binding::Expression(&formula.value), formula.location)
        })
    }

    /// The `labels` must differ from each other. They hide earlier labels of the same name.
    pub fn declare_labels(&mut self, labels: &'a [Definition<'a>]) -> Result<()> {
        let mut bindings = HashMap::new();
        for Definition { location, name, value } in labels {
            if bindings.insert(*name, Binding::Expression(value)).is_some() {
                let cause = format!("\"{}\" is declared twice", abbreviate(name));
                return Err(location.make_error(cause));
            }
        }
        self.labels.extend(bindings);
        Ok(())
    }

    pub fn declare_property_file(&mut self, declarations: &'a Declarations<'a>) -> Result<()> {
        self.declare_constants(&declarations.constants)?;
        self.declare_formulas(&declarations.formulas)?;
        self.declare_labels(&declarations.labels)
    }

    /// Gives the undefined constants the caller's `values`.
    pub fn define_constants(&mut self, values: &'a [Definition<'a>]) -> Result<()> {
        for Definition { name, value, .. } in values {
            let Some(Binding::Constant(constant)) = self.names.get_mut(name) else {
                let is_parameter = |binding: &Binding| matches!(binding, Binding::Constant(constant) if constant.is_parameter);
                let valid = self.names.iter().filter(|(_, binding)| is_parameter(binding));
                let valid = valid.map(|(name, _)| *name).collect();
                bail!(argument = "constants", "{}", describe_unknown("constant", name, valid));
            };
            if constant.definition.replace(value).is_some() {
                bail!(argument = "constants", "{name} already has a value");
            }
        }
        Ok(())
    }

    pub fn get_constant(&self, name: &str) -> Option<ConstantBinding<'a>> {
        match self.names.get(name) {
            Some(&Binding::Constant(constant)) => Some(constant),
            _ => None,
        }
    }
}
