//! Parses the declarations of a model file.

use hashbrown::HashMap;

use super::INTERVALS_MESSAGE;
use super::ast::{Constant, Definition, Expression, ExpressionKind, Range, Update};
use super::cursor::Parser;
use super::expression::CONSTANT_KEYWORDS;
use super::lexer::TokenKind;
use crate::error::{Error, Location, Result, Source, bail};

#[derive(Debug, Default)]
pub struct Program<'a> {
    pub is_partially_observable: bool,
    pub constants: Vec<Constant<'a>>,
    pub formulas: Vec<Definition<'a>>,
    pub labels: Vec<Definition<'a>>,
    /// The entries of `observables` blocks, each defined as the variable of its name.
    pub observed_variables: Vec<Definition<'a>>,
    pub observables: Vec<Definition<'a>>,
    pub globals: Vec<Global<'a>>,
    pub modules: Vec<Module<'a>>,
    pub rewards: Vec<Rewards<'a>>,
    pub initial_condition: Option<Expression<'a>>,
    pub systems: Vec<System<'a>>,
}

#[derive(Debug)]
pub enum Domain<'a> {
    Bool,
    Int,
    Range(Box<Range<'a>>),
}

#[derive(Debug)]
pub struct Variable<'a> {
    pub location: Location,
    pub name: &'a str,
    pub domain: Domain<'a>,
    pub initial_value: Option<Expression<'a>>,
}

#[derive(Debug)]
pub struct Global<'a> {
    pub variable: Variable<'a>,
    pub preceding_module_count: usize,
}

#[derive(Debug)]
pub struct Command<'a> {
    pub location: Location,
    /// Empty for an unlabelled command.
    pub action: &'a str,
    pub guard: Expression<'a>,
    pub update: Update<'a>,
}

pub type Renaming<'a> = HashMap<&'a str, &'a str>;

#[derive(Debug)]
pub struct Module<'a> {
    pub location: Location,
    pub name: &'a str,
    pub variables: Vec<Variable<'a>>,
    pub commands: Vec<Command<'a>>,
    /// The module that this one copies under `renaming`.
    pub base: Option<&'a str>,
    pub renaming: Renaming<'a>,
}

#[derive(Debug)]
pub struct Rewards<'a> {
    pub name: &'a str,
    pub items: Vec<RewardItem<'a>>,
}

#[derive(Debug)]
pub struct RewardItem<'a> {
    /// `None` for a state reward.
    pub action: Option<&'a str>,
    pub guard: Expression<'a>,
    pub amount: Expression<'a>,
}

/// A `system ... endsystem` block, in postfix notation.
#[derive(Debug)]
pub struct System<'a> {
    pub location: Location,
    pub name: Option<&'a str>,
    pub operations: Vec<SystemOperation<'a>>,
}

#[derive(Debug)]
pub enum SystemOperation<'a> {
    Module(&'a str),
    Reference(&'a str),
    /// Synchronises on the listed actions, or with `None` on all common ones.
    Parallel(Option<Vec<&'a str>>),
    /// Hiding renames an action to the empty name.
    Rename(Renaming<'a>),
}

pub fn make_model_type_error(model_type: &str) -> Error {
    Error::Input(format!("the model type is {model_type}, but irrs reads only MDPs and POMDPs"))
}

pub fn parse_program(text: &str) -> Result<Program<'_>> {
    let mut parser = Parser::new(text, Source::Model, &[])?;
    let mut program = Program::default();
    while !parser.is_at_end() {
        parser.parse_declaration(&mut program)?;
    }
    if program.modules.is_empty() {
        bail!("the model has no module");
    }
    program.is_partially_observable |=
        !(program.observables.is_empty() && program.observed_variables.is_empty());
    Ok(program)
}

/// Parses the caller's values for constants, such as `N=4,p=0.1`.
pub fn parse_constant_values(text: &str) -> Result<Vec<Definition<'_>>> {
    let mut parser = Parser::new(text, Source::Constants, &[])?;
    let mut values = Vec::new();
    while !parser.is_at_end() {
        let location = parser.get_location();
        let name = parser.expect_name()?;
        parser.expect("=")?;
        values.push(Definition { location, name, value: parser.parse_expression()? });
        if !parser.is_at_end() {
            parser.expect(",")?;
        }
    }
    Ok(values)
}

impl<'a> Parser<'a> {
    fn parse_declaration(&mut self, program: &mut Program<'a>) -> Result<()> {
        let token = self.peek();
        if token.is_any(&CONSTANT_KEYWORDS) {
            program.constants.push(self.parse_constant()?);
            return Ok(());
        }
        self.advance();
        match if token.kind == TokenKind::Name { token.text } else { "" } {
            "mdp" | "nondeterministic" => {}
            "pomdp" => program.is_partially_observable = true,
            "probabilistic" => return Err(make_model_type_error("DTMC")),
            "stochastic" => return Err(make_model_type_error("CTMC")),
            "dtmc" | "ctmc" | "ctmdp" | "pta" | "popta" | "ma" | "smg" | "lts" => {
                return Err(make_model_type_error(&token.text.to_uppercase()));
            }
            "imdp" | "idtmc" | "ipomdp" => {
                return Err(token.location.make_error(INTERVALS_MESSAGE));
            }
            "hole" => {
                return Err(token.location.make_error(
                    "the model has a hole, as PAYNT's sketches do. Make it a constant with a value",
                ));
            }
            "formula" => program.formulas.push(self.parse_definition(TokenKind::Name)?),
            "label" => program.labels.push(self.parse_definition(TokenKind::Quoted)?),
            "observable" => program.observables.push(self.parse_definition(TokenKind::Quoted)?),
            "observables" => {
                let variables = self.parse_list(",", Self::parse_observed_variable)?;
                program.observed_variables.extend(variables);
                self.expect("endobservables")?;
            }
            "global" => program.globals.push(Global {
                variable: self.parse_variable()?,
                preceding_module_count: program.modules.len(),
            }),
            "init" => {
                if program.initial_condition.replace(self.parse_expression()?).is_some() {
                    return Err(token.location.make_error("duplicate init ... endinit block"));
                }
                self.expect("endinit")?;
            }
            "module" => program.modules.push(self.parse_module()?),
            "rewards" => program.rewards.push(self.parse_rewards()?),
            "system" => program.systems.push(self.parse_system(token.location)?),
            _ => {
                self.position -= 1;
                return Err(self.make_syntax_error("a declaration, such as const, module or label"));
            }
        }
        Ok(())
    }

    fn parse_observed_variable(&mut self) -> Result<Definition<'a>> {
        let location = self.get_location();
        let name = self.expect_name()?;
        let value = Expression { location, kind: ExpressionKind::Name(name) };
        Ok(Definition { location, name, value })
    }

    fn parse_variable(&mut self) -> Result<Variable<'a>> {
        let location = self.get_location();
        let name = self.expect_name()?;
        self.expect(":")?;
        let domain = match self.accept_any(&["bool", "int", "clock"]) {
            Some("bool") => Domain::Bool,
            Some("int") => Domain::Int,
            Some(_) => return Err(make_model_type_error("PTA")),
            None => Domain::Range(self.parse_range()?.into()),
        };
        let initial_value = self.accept("init").then(|| self.parse_expression()).transpose()?;
        self.expect(";")?;
        Ok(Variable { location, name, domain, initial_value })
    }

    /// Parses `[action]` or `[]`, if one follows.
    fn parse_action(&mut self) -> Result<Option<&'a str>> {
        if !self.accept("[") {
            return Ok(None);
        }
        let action = if self.peek().is("]") { "" } else { self.expect_name()? };
        self.expect("]")?;
        Ok(Some(action))
    }

    /// Parses pairs of names with the tokens `arrow` between the old name and the new one.
    fn parse_renaming(&mut self, arrow: &[&str]) -> Result<Renaming<'a>> {
        let mut renaming = Renaming::new();
        self.parse_list(",", |parser| {
            let location = parser.get_location();
            let old_name = parser.expect_name()?;
            arrow.iter().try_for_each(|symbol| parser.expect(symbol))?;
            match renaming.insert(old_name, parser.expect_name()?) {
                Some(_) => Err(location.make_error(format!("'{old_name}' is renamed twice"))),
                None => Ok(()),
            }
        })?;
        Ok(renaming)
    }

    fn parse_module(&mut self) -> Result<Module<'a>> {
        let mut module = Module {
            location: self.get_location(),
            name: self.expect_name()?,
            variables: Vec::new(),
            commands: Vec::new(),
            base: None,
            renaming: Renaming::new(),
        };
        if self.accept("=") {
            module.base = Some(self.expect_name()?);
            self.expect("[")?;
            module.renaming = self.parse_renaming(&["="])?;
            self.expect("]")?;
            self.expect("endmodule")?;
            return Ok(module);
        }
        while !self.accept("endmodule") {
            let location = self.get_location();
            if let Some(action) = self.parse_action()? {
                let guard = self.parse_expression()?;
                self.expect("->")?;
                let update = self.parse_update()?;
                self.expect(";")?;
                module.commands.push(Command { location, action, guard, update });
            } else if self.peek_ahead(1).is(":") {
                module.variables.push(self.parse_variable()?);
            } else if self.peek().is("invariant") {
                return Err(make_model_type_error("PTA"));
            } else {
                return Err(self.make_syntax_error("a variable, a command or \"endmodule\""));
            }
        }
        Ok(module)
    }

    fn parse_rewards(&mut self) -> Result<Rewards<'a>> {
        let name = if self.peek().kind == TokenKind::Quoted { self.advance().text } else { "" };
        let mut items = Vec::new();
        while !self.accept("endrewards") {
            let action = self.parse_action()?;
            let guard = self.parse_expression()?;
            self.expect(":")?;
            items.push(RewardItem { action, guard, amount: self.parse_expression()? });
            self.expect(";")?;
        }
        Ok(Rewards { name, items })
    }

    fn parse_system(&mut self, location: Location) -> Result<System<'a>> {
        let has_name = self.peek().kind == TokenKind::Quoted
            && !self.peek_ahead(1).is_any(&["|", "/", "{", "endsystem"]);
        let name = has_name.then(|| self.advance().text);
        let mut operations = Vec::new();
        self.parse_composition(3, &mut operations)?;
        self.expect("endsystem")?;
        Ok(System { location, name, operations })
    }

    /// Parses a composition whose operators have at most `bar_count` leading bars. `|||` binds
    /// least tightly, and `|[...]|` most tightly.
    fn parse_composition(
        &mut self,
        bar_count: usize,
        output: &mut Vec<SystemOperation<'a>>,
    ) -> Result<()> {
        if bar_count == 0 {
            return self.parse_nested(|parser| parser.parse_process(output));
        }
        self.parse_composition(bar_count - 1, output)?;
        while (0..3).take_while(|&offset| self.peek_ahead(offset).is("|")).count() == bar_count {
            self.position += bar_count;
            let mut actions = (bar_count != 2).then(Vec::new);
            if bar_count == 1 {
                self.expect("[")?;
                actions = Some(self.parse_list(",", Self::expect_name)?);
                self.expect("]")?;
                self.expect("|")?;
            }
            self.parse_composition(bar_count - 1, output)?;
            output.push(SystemOperation::Parallel(actions));
        }
        Ok(())
    }

    fn parse_process(&mut self, output: &mut Vec<SystemOperation<'a>>) -> Result<()> {
        if self.accept("(") {
            self.parse_composition(3, output)?;
            self.expect(")")?;
        } else if self.peek().kind == TokenKind::Quoted {
            output.push(SystemOperation::Reference(self.advance().text));
        } else {
            output.push(SystemOperation::Module(self.expect_name()?));
        }
        while self.peek().is_any(&["/", "{"]) {
            let is_hiding = self.accept("/");
            self.expect("{")?;
            output.push(SystemOperation::Rename(if is_hiding {
                self.parse_list(",", Self::expect_name)?.into_iter().map(|old| (old, "")).collect()
            } else {
                self.parse_renaming(&["<", "-"])?
            }));
            self.expect("}")?;
        }
        Ok(())
    }
}
