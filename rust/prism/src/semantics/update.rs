//! Compiles updates. Distributions of values become weighted sums of assignments, and the factors
//! of a product are ordered so that a primed variable is assigned before it is read.

use std::collections::BTreeSet;

use super::compiler::Compiler;
use super::node::{Branch, Node};
use crate::error::{Location, Result};
use crate::syntax::ast::{self, Case, Expression, ExpressionKind, Operator, Term, Type};

#[derive(Debug)]
pub enum Update {
    Assignment {
        variable: usize,
        value: Node,
    },
    Uniform {
        variable: usize,
        low: Node,
        high: Node,
    },
    /// No factor is itself a product.
    Product(Vec<Factor>),
    Sum(Vec<WeightedUpdate>),
    Conditional {
        branches: Vec<Branch<Update>>,
        otherwise: Box<Update>,
    },
}

#[derive(Debug)]
pub struct WeightedUpdate {
    pub weight: Node,
    pub update: Update,
}

/// An update with its dependencies.
#[derive(Debug)]
pub struct Factor {
    pub update: Update,
    pub assigned: BTreeSet<usize>,
    /// The primed variables that the update reads and does not assign.
    pub primed_reads: BTreeSet<usize>,
}

impl Factor {
    /// Splits a product into its factors.
    pub fn flatten(self) -> Vec<Self> {
        if let Update::Product(factors) = self.update { factors } else { vec![self] }
    }
}

/// Stably orders `factors` so that each follows those that assign its primed variables. Returns
/// a variable that is assigned twice, or that depends on itself, as the error.
pub fn sort_factors<T>(
    factors: &mut [T],
    get_factor: impl Fn(&T) -> &Factor,
) -> std::result::Result<(), Conflict> {
    let mut pending = BTreeSet::new();
    for &variable in factors.iter().flat_map(|factor| &get_factor(factor).assigned) {
        if !pending.insert(variable) {
            return Err(Conflict::AssignedTwice(variable));
        }
    }
    for start in 0..factors.len() {
        let find_blocker = |factor: &T| {
            get_factor(factor).primed_reads.iter().copied().find(|v| pending.contains(v))
        };
        if let Some(blocker) = find_blocker(&factors[start]) {
            let ready = factors[start..].iter().position(|factor| find_blocker(factor).is_none());
            factors[start..=start + ready.ok_or(Conflict::Cycle(blocker))?].rotate_right(1);
        }
        for variable in &get_factor(&factors[start]).assigned {
            pending.remove(variable);
        }
    }
    Ok(())
}

#[derive(Clone, Copy, Debug)]
pub enum Conflict {
    AssignedTwice(usize),
    Cycle(usize),
}

impl Conflict {
    pub fn describe(self, variables: &[super::state::Variable]) -> String {
        match self {
            Self::AssignedTwice(index) => {
                format!("the variable {} is assigned twice in one step", variables[index].name)
            }
            Self::Cycle(index) => {
                format!("the new value of {} depends on itself", variables[index].name)
            }
        }
    }
}

/// Returns the number of variables that `value` is for, and whether it is a distribution or a tuple.
fn get_shape(value: &Expression) -> Shape {
    let structured = |arity| Shape { arity, is_structured: true };
    match &value.kind {
        ExpressionKind::Tuple(items) => structured(items.len()),
        ExpressionKind::Uniform(_) => structured(1),
        ExpressionKind::Distribution(terms) => structured(get_shape(&terms[0].body).arity),
        ExpressionKind::Conditional { cases, otherwise } => {
            let bodies = cases.iter().map(|case| &case.body).chain([&**otherwise]);
            bodies.map(get_shape).find(|shape| shape.is_structured).unwrap_or(Shape::SCALAR)
        }
        ExpressionKind::Chain { first, operations }
            if operations.iter().all(|operation| operation.operator == Operator::And) =>
        {
            let operands = operations.iter().map(|operation| &operation.operand).chain([&**first]);
            let arities =
                operands.map(get_shape).map(|shape| shape.is_structured.then_some(shape.arity));
            arities.sum::<Option<usize>>().map_or(Shape::SCALAR, structured)
        }
        _ => Shape::SCALAR,
    }
}

#[derive(Clone, Copy)]
struct Shape {
    arity: usize,
    is_structured: bool,
}

impl Shape {
    const SCALAR: Self = Self { arity: 1, is_structured: false };
}

/// Compiles the update of the command at `location`, in the module with the index `module`.
pub struct UpdateCompiler<'c, 'a> {
    pub compiler: &'c mut Compiler<'a>,
    pub location: Location,
    pub module: usize,
}

impl<'a> UpdateCompiler<'_, 'a> {
    pub fn compile(&mut self, update: &'a ast::Update<'a>) -> Result<Factor> {
        match update {
            ast::Update::Assignment { location, targets, value } => {
                let find_target = |name: &&'a str| self.find_target(name, *location);
                let targets = targets.iter().map(find_target).collect::<Result<Vec<_>>>()?;
                let first_read = self.compiler.primed_reads.len();
                let factor = self.compile_value(&targets, value)?;
                self.check_independence(first_read, &factor.assigned)?;
                Ok(factor)
            }
            ast::Update::Product(factors) => {
                let factors = factors.iter().map(|factor| self.compile(factor));
                let factors = factors.collect::<Result<_>>()?;
                self.multiply(factors)
            }
            ast::Update::Sum(terms) => self.compile_sum(terms, Self::compile),
            ast::Update::Conditional { cases, otherwise } => {
                self.compile_conditional(cases, otherwise, Self::compile)
            }
        }
    }

    fn find_target(&self, name: &'a str, location: Location) -> Result<usize> {
        let index = self.compiler.find_variable(name, location)?;
        let variable = self.compiler.scope.variables[index];
        if variable.module.is_some_and(|module| module != self.module) {
            let cause = format!("the variable {} belongs to another module", variable.name);
            return Err(location.make_error(cause));
        }
        Ok(index)
    }

    /// Rejects a primed read, from the index `first_read` on, of an `assigned` variable.
    fn check_independence(&self, first_read: usize, assigned: &BTreeSet<usize>) -> Result<()> {
        match self.compiler.primed_reads[first_read..].iter().find(|read| assigned.contains(read)) {
            Some(&variable) => Err(self.make_conflict_error(Conflict::Cycle(variable))),
            None => Ok(()),
        }
    }

    fn make_conflict_error(&self, conflict: Conflict) -> crate::Error {
        self.location.make_error(conflict.describe(&self.compiler.scope.variables))
    }

    /// Compiles `expression`, and adds the primed variables that it reads to `reads`.
    fn compile_expression(
        &mut self,
        expression: &'a Expression<'a>,
        target: Type,
        reads: &mut BTreeSet<usize>,
    ) -> Result<Node> {
        let first_read = self.compiler.primed_reads.len();
        let node = self.compiler.compile_as(expression, target)?;
        reads.extend(&self.compiler.primed_reads[first_read..]);
        Ok(node)
    }

    fn compile_value(&mut self, targets: &[usize], value: &'a Expression<'a>) -> Result<Factor> {
        let shape = get_shape(value);
        if shape.arity != targets.len() {
            let cause = format!("{} variables are assigned {} values", targets.len(), shape.arity);
            return Err(value.location.make_error(cause));
        }
        let compile_body = |this: &mut Self, body| this.compile_value(targets, body);
        let variable = targets[0];
        let value_type = self.compiler.scope.variables[variable].value_type;
        let mut primed_reads = BTreeSet::new();
        let update = match &value.kind {
            ExpressionKind::Distribution(terms) => return self.compile_sum(terms, compile_body),
            ExpressionKind::Conditional { cases, otherwise } if shape.is_structured => {
                return self.compile_conditional(cases, otherwise, compile_body);
            }
            ExpressionKind::Tuple(items) => return self.compile_components(targets, items.iter()),
            ExpressionKind::Chain { first, operations } if shape.is_structured => {
                let others = operations.iter().map(|operation| &operation.operand);
                return self.compile_components(targets, [&**first].into_iter().chain(others));
            }
            ExpressionKind::Uniform(range) if value_type == Type::Int => Update::Uniform {
                variable,
                low: self.compile_expression(&range.low, Type::Int, &mut primed_reads)?,
                high: self.compile_expression(&range.high, Type::Int, &mut primed_reads)?,
            },
            ExpressionKind::Uniform(_) => {
                return Err(value
                    .location
                    .make_error("type error: unif needs an integer variable"));
            }
            _ => {
                let value = self.compile_expression(value, value_type, &mut primed_reads)?;
                Update::Assignment { variable, value }
            }
        };
        Ok(Factor { update, assigned: [variable].into(), primed_reads })
    }

    /// Assigns each of the `components` to as many of the `targets` as it has values.
    fn compile_components(
        &mut self,
        mut targets: &[usize],
        components: impl Iterator<Item = &'a Expression<'a>>,
    ) -> Result<Factor> {
        let mut factors = Vec::new();
        for component in components {
            let Some(head) = targets.split_off(..get_shape(component).arity) else {
                return Err(component.location.make_error("a tuple cannot contain a tuple"));
            };
            factors.push(self.compile_value(head, component)?);
        }
        self.multiply(factors)
    }

    fn multiply(&self, factors: Vec<Factor>) -> Result<Factor> {
        let mut factors: Vec<Factor> = factors.into_iter().flat_map(Factor::flatten).collect();
        sort_factors(&mut factors, |factor| factor).map_err(|c| self.make_conflict_error(c))?;
        let assigned = factors.iter().flat_map(|factor| &factor.assigned).copied().collect();
        let reads = factors.iter().flat_map(|factor| &factor.primed_reads).copied().collect();
        let primed_reads = BTreeSet::difference(&reads, &assigned).copied().collect();
        Ok(Factor { update: Update::Product(factors), assigned, primed_reads })
    }

    fn compile_sum<T>(
        &mut self,
        terms: &'a [Term<'a, T>],
        compile_body: impl Fn(&mut Self, &'a T) -> Result<Factor>,
    ) -> Result<Factor> {
        let mut alternatives = Alternatives::default();
        let mut updates = Vec::new();
        for Term { weight, body } in terms {
            let weight =
                self.compile_expression(weight, Type::Double, &mut alternatives.parameter_reads)?;
            updates.push(WeightedUpdate {
                weight,
                update: alternatives.add(compile_body(self, body)?),
            });
        }
        alternatives.finish(Update::Sum(updates)).map_err(|c| self.make_conflict_error(c))
    }

    fn compile_conditional<T>(
        &mut self,
        cases: &'a [Case<'a, T>],
        otherwise: &'a T,
        compile_body: impl Fn(&mut Self, &'a T) -> Result<Factor>,
    ) -> Result<Factor> {
        let mut alternatives = Alternatives::default();
        let mut branches = Vec::new();
        for Case { condition, body } in cases {
            let condition =
                self.compile_expression(condition, Type::Bool, &mut alternatives.parameter_reads)?;
            branches.push(Branch { condition, body: alternatives.add(compile_body(self, body)?) });
        }
        let otherwise = alternatives.add(compile_body(self, otherwise)?).into();
        let update = Update::Conditional { branches, otherwise };
        alternatives.finish(update).map_err(|conflict| self.make_conflict_error(conflict))
    }
}

/// Collects the dependencies of a sum's terms, or of a conditional's branches.
#[derive(Default)]
struct Alternatives {
    assigned: BTreeSet<usize>,
    body_reads: BTreeSet<usize>,
    /// The primed variables in the weights or conditions.
    parameter_reads: BTreeSet<usize>,
}

impl Alternatives {
    fn add(&mut self, factor: Factor) -> Update {
        self.assigned.extend(factor.assigned);
        self.body_reads.extend(factor.primed_reads);
        factor.update
    }

    fn finish(self, update: Update) -> std::result::Result<Factor, Conflict> {
        if let Some(&variable) = self.parameter_reads.intersection(&self.assigned).next() {
            return Err(Conflict::Cycle(variable));
        }
        let primed_reads = &(&self.body_reads - &self.assigned) | &self.parameter_reads;
        Ok(Factor { update, assigned: self.assigned, primed_reads })
    }
}
