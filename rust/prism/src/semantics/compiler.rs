//! Resolves names, checks types and compiles expressions. Definitions are expanded in place.

use super::node::{Binary, Branch, Node, Unary, Valuation};
use super::scope::{Binding, ConstantBinding, Scope};
use crate::error::{Error, Location, Result, describe_unknown, format_count};
use crate::syntax::MAX_DEPTH;
use crate::syntax::ast::{Case, Expression, ExpressionKind, Operator, Type};
use crate::syntax::program::Renaming;

/// The maximum number of nodes after expansion. Nested formulas can grow exponentially.
const MAX_NODE_COUNT: usize = 10_000_000;

pub struct TypedNode {
    pub node: Node,
    pub value_type: Type,
}

/// The variables that an expression may read.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Access {
    Constants,
    #[default]
    State,
    Transition,
}

#[derive(Default)]
pub struct Compiler<'a> {
    pub scope: Scope<'a>,
    pub access: Access,
    /// The renaming of the module that is being compiled.
    pub renaming: Option<&'a Renaming<'a>>,
    /// The primed variables that have been read since the caller last cleared the list.
    pub primed_reads: Vec<usize>,
    /// Whether a constant that depends on the caller's values has been read since the last reset.
    pub has_read_parameter: bool,
    /// The names of the definitions that are being expanded, from the outermost.
    open_definitions: Vec<Definition<'a>>,
    depth: usize,
    /// The number of operands and operators that have been compiled.
    pub node_count: usize,
}

#[derive(Clone, Copy, PartialEq)]
struct Definition<'a> {
    name: &'a str,
    is_label: bool,
}

pub fn make_undefined_constants_error(names: &[&str]) -> Error {
    let reason = format!("give values for {}, as in {}=4", names.join(", "), names[0]);
    Error::Argument { name: "constants", reason }
}

fn unify_numbers(first: Type, second: Type) -> Type {
    if first == Type::Int && second == Type::Int { Type::Int } else { Type::Double }
}

impl TypedNode {
    /// Converts to `target`. A double is accepted as an integer if its value is a whole number.
    fn convert(self, target: Type, location: Location) -> Result<Node> {
        match (self.value_type, target) {
            (Type::Double, Type::Int) => Ok(Node::make_unary(Unary::ToInt, self.node)),
            (Type::Bool, Type::Int | Type::Double) => {
                Err(location.make_error("type error: expecting a number, but found a Boolean"))
            }
            (Type::Int | Type::Double, Type::Bool) => {
                Err(location.make_error("type error: expecting a Boolean, but found a number"))
            }
            _ => Ok(self.node),
        }
    }

    fn apply(self, operator: Operator, right: Self, location: Location) -> Result<Self> {
        use Type::{Bool, Double, Int};
        let number = unify_numbers(self.value_type, right.value_type);
        let comparable = if self.value_type == Bool { Bool } else { Double };
        let select = |int, double| if number == Int { int } else { double };
        let (binary, operand_type, value_type) = match operator {
            Operator::And | Operator::Or | Operator::Implies => {
                let mut left = self.convert(Bool, location)?;
                if operator == Operator::Implies {
                    left = Node::make_unary(Unary::Not, left);
                }
                let right = right.convert(Bool, location)?;
                let node = Node::make_junction(left, right, operator == Operator::And);
                return Ok(Self { node, value_type: Bool });
            }
            Operator::Iff => (Binary::Equal, Bool, Bool),
            Operator::Equal => (Binary::Equal, comparable, Bool),
            Operator::NotEqual => (Binary::NotEqual, comparable, Bool),
            Operator::Less => (Binary::Less, Double, Bool),
            Operator::LessEqual => (Binary::LessEqual, Double, Bool),
            Operator::Greater => (Binary::Greater, Double, Bool),
            Operator::GreaterEqual => (Binary::GreaterEqual, Double, Bool),
            Operator::Add => (select(Binary::AddInt, Binary::Add), Double, number),
            Operator::Subtract => (select(Binary::SubtractInt, Binary::Subtract), Double, number),
            Operator::Multiply => (select(Binary::MultiplyInt, Binary::Multiply), Double, number),
            Operator::Power => (select(Binary::PowerInt, Binary::Power), Double, number),
            Operator::Divide => (Binary::Divide, Double, Double),
            Operator::Modulo => (Binary::Modulo, Double, Int),
        };
        let left = self.convert(operand_type, location)?;
        let node = Node::make_binary(left, binary, right.convert(operand_type, location)?);
        Ok(Self { node, value_type })
    }
}

impl<'a> Compiler<'a> {
    pub fn rename(&self, name: &'a str) -> &'a str {
        self.renaming.and_then(|renaming| renaming.get(name)).unwrap_or(&name)
    }

    pub fn compile_as(&mut self, expression: &'a Expression<'a>, target: Type) -> Result<Node> {
        self.compile(expression)?.convert(target, expression.location)
    }

    /// Evaluates an expression that must not read a variable.
    pub fn evaluate_constant(
        &mut self,
        expression: &'a Expression<'a>,
        target: Type,
    ) -> Result<f64> {
        let outer_access = std::mem::replace(&mut self.access, Access::Constants);
        let node = self.compile_as(expression, target);
        self.access = outer_access;
        node?.evaluate(&Valuation::default()).map_err(|fault| expression.location.make_error(fault))
    }

    pub fn compile(&mut self, expression: &'a Expression<'a>) -> Result<TypedNode> {
        self.node_count += 1;
        if self.depth >= MAX_DEPTH || self.node_count > MAX_NODE_COUNT {
            return Err(expression.location.make_error(format!(
                "with their definitions expanded, the expressions pass the limit of {MAX_DEPTH} \
                 levels or {} operands",
                format_count(MAX_NODE_COUNT)
            )));
        }
        self.depth += 1;
        let result = self.compile_kind(expression);
        self.depth -= 1;
        result
    }

    fn compile_kind(&mut self, expression: &'a Expression<'a>) -> Result<TypedNode> {
        let location = expression.location;
        match &expression.kind {
            &ExpressionKind::Literal { value, value_type } => {
                Ok(TypedNode { node: Node::Constant(value), value_type })
            }
            ExpressionKind::Name(name) => self.compile_name(name, location),
            ExpressionKind::Label(name) => self.compile_label(name, location),
            ExpressionKind::Primed(name) => self.compile_primed(name, location),
            ExpressionKind::Not(operand) => {
                let node = Node::make_unary(Unary::Not, self.compile_as(operand, Type::Bool)?);
                Ok(TypedNode { node, value_type: Type::Bool })
            }
            ExpressionKind::Negate(operand) => {
                let operand = self.compile(operand)?;
                let value_type = operand.value_type;
                let operator =
                    if value_type == Type::Int { Unary::NegateInt } else { Unary::Negate };
                let node = Node::make_unary(operator, operand.convert(Type::Double, location)?);
                Ok(TypedNode { node, value_type })
            }
            ExpressionKind::Chain { first, operations } => {
                let mut left = self.compile(first)?;
                for operation in operations {
                    let right = self.compile(&operation.operand)?;
                    left = left.apply(operation.operator, right, operation.operand.location)?;
                }
                Ok(left)
            }
            ExpressionKind::Conditional { cases, otherwise } => {
                self.compile_conditional(cases, otherwise)
            }
            ExpressionKind::Call { function, arguments } => {
                self.compile_call(self.rename(function), arguments, location)
            }
            _ => Err(location
                .make_error("a distribution or a tuple is allowed only as an assignment's value")),
        }
    }

    fn compile_conditional(
        &mut self,
        cases: &'a [Case<'a, Expression<'a>>],
        otherwise: &'a Expression<'a>,
    ) -> Result<TypedNode> {
        let TypedNode { node: last, mut value_type } = self.compile(otherwise)?;
        let (mut branches, mut certain_body) = (Vec::new(), None);
        for case in cases {
            let condition = self.compile_as(&case.condition, Type::Bool)?;
            let body = self.compile(&case.body)?;
            let mut target = Type::Bool;
            if value_type != Type::Bool {
                (target, value_type) = (Type::Double, unify_numbers(value_type, body.value_type));
            }
            let body = body.convert(target, case.body.location)?;
            match condition {
                _ if certain_body.is_some() => {}
                Node::Constant(0.0) => {}
                Node::Constant(_) => certain_body = Some(body),
                _ => branches.push(Branch { condition, body }),
            }
        }
        let mut node = certain_body.unwrap_or(last);
        if !branches.is_empty() {
            node = Node::Conditional { branches, otherwise: node.into() };
        }
        Ok(TypedNode { node, value_type })
    }

    fn compile_call(
        &mut self,
        function: &str,
        arguments: &'a [Expression<'a>],
        location: Location,
    ) -> Result<TypedNode> {
        let mut first = self.compile(&arguments[0])?;
        let value_type = Type::Int;
        let round = |operator, operand: TypedNode| {
            let node = Node::make_unary(operator, operand.convert(Type::Double, location)?);
            Ok(TypedNode { node, value_type })
        };
        match (function, &arguments[1..]) {
            ("floor", []) => round(Unary::Floor, first),
            ("ceil", []) => round(Unary::Ceil, first),
            ("round", []) => round(Unary::Round, first),
            ("pow", [second]) => first.apply(Operator::Power, self.compile(second)?, location),
            ("mod", [second]) => first.apply(Operator::Modulo, self.compile(second)?, location),
            ("log", [base]) => {
                let base = self.compile_as(base, Type::Double)?;
                let node =
                    Node::make_binary(first.convert(Type::Double, location)?, Binary::Log, base);
                Ok(TypedNode { node, value_type: Type::Double })
            }
            ("min" | "max", others) => {
                let operator = if function == "min" { Binary::Min } else { Binary::Max };
                let value_type = first.value_type;
                first = TypedNode { node: first.convert(Type::Double, location)?, value_type };
                for argument in others {
                    let other = self.compile(argument)?;
                    first.value_type = unify_numbers(first.value_type, other.value_type);
                    let operand = other.convert(Type::Double, argument.location)?;
                    first.node = Node::make_binary(first.node, operator, operand);
                }
                Ok(first)
            }
            _ => Err(location.make_error(format!(
                "there is no function {function} with {} arguments",
                arguments.len()
            ))),
        }
    }

    /// Returns the index of the variable `name`, after renaming.
    pub fn find_variable(&self, name: &'a str, location: Location) -> Result<usize> {
        match self.scope.names.get(self.rename(name)) {
            Some(&Binding::Variable { index, .. }) if index < self.scope.variables.len() => {
                Ok(index)
            }
            _ => {
                let valid = self.scope.variables.iter().map(|variable| variable.name).collect();
                Err(location.make_error(describe_unknown("variable", self.rename(name), valid)))
            }
        }
    }

    fn compile_primed(&mut self, name: &'a str, location: Location) -> Result<TypedNode> {
        if self.access != Access::Transition {
            let cause = format!("{name}' is allowed only in updates and transition rewards");
            return Err(location.make_error(cause));
        }
        let index = self.find_variable(name, location)?;
        self.primed_reads.push(index);
        let variable = self.scope.variables[index];
        Ok(TypedNode { node: Node::Primed(variable.field), value_type: variable.value_type })
    }

    pub fn compile_name(&mut self, original: &'a str, location: Location) -> Result<TypedNode> {
        let name = self.rename(original);
        let Some(&binding) = self.scope.names.get(name) else {
            let valid = self.scope.names.keys().copied().collect();
            let hint = match self.scope.labels.contains_key(name) {
                true => format!(". Write the label in quotes, as \"{name}\""),
                false => String::new(),
            };
            return Err(location.make_error(describe_unknown("name", name, valid) + &hint));
        };
        // PRISM expands a module's formulas before it renames, so the renaming applies inside them.
        let is_formula = matches!(self.scope.names.get(original), Some(Binding::Expression(_)));
        let outer_renaming = self.renaming;
        self.renaming = outer_renaming.filter(|_| is_formula);
        let result = self.compile_binding(Definition { name, is_label: false }, binding, location);
        self.renaming = outer_renaming;
        result
    }

    fn compile_label(&mut self, name: &'a str, location: Location) -> Result<TypedNode> {
        let Some(&binding) = self.scope.labels.get(name) else {
            let valid = self.scope.labels.keys().copied().collect();
            return Err(location.make_error(describe_unknown("label", name, valid)));
        };
        self.compile_binding(Definition { name, is_label: true }, binding, location)
    }

    fn compile_binding(
        &mut self,
        definition: Definition<'a>,
        binding: Binding<'a>,
        location: Location,
    ) -> Result<TypedNode> {
        if let Some(start) = self.open_definitions.iter().position(|&open| open == definition) {
            let cycle = self.open_definitions[start..].iter().chain([&definition]);
            let names: Vec<_> = cycle.map(|open| open.name).collect();
            return Err(location.make_error(format!("cyclic definition: {}", names.join(" -> "))));
        }
        self.open_definitions.push(definition);
        let result = match binding {
            Binding::Expression(expression) => self.compile(expression),
            Binding::Constant(constant) => self.compile_constant(definition.name, constant),
            Binding::Variable { .. } if self.access == Access::Constants => Err(location
                .make_error(format!(
                    "expecting a constant, but '{}' depends on the state",
                    definition.name
                ))),
            Binding::Variable { index, value_type } => {
                Ok(TypedNode { node: Node::Variable(index), value_type })
            }
        };
        self.open_definitions.pop();
        result
    }

    fn compile_constant(
        &mut self,
        name: &'a str,
        mut constant: ConstantBinding<'a>,
    ) -> Result<TypedNode> {
        let value = match (constant.value, constant.definition) {
            (Some(value), _) => value,
            (None, None) => return Err(make_undefined_constants_error(&[name])),
            (None, Some(definition)) => {
                let outer_flag = std::mem::take(&mut self.has_read_parameter);
                let value = self.evaluate_constant(definition, constant.value_type)?;
                constant.value = Some(value);
                constant.is_parameter |=
                    std::mem::replace(&mut self.has_read_parameter, outer_flag);
                self.scope.names.insert(name, Binding::Constant(constant));
                value
            }
        };
        self.has_read_parameter |= constant.is_parameter;
        Ok(TypedNode { node: Node::Constant(value), value_type: constant.value_type })
    }
}
