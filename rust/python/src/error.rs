//! Converts the core's errors to Python exceptions.

use irrs_core::Error;
use irrs_core::runtime::error::{Message, Suggestion};
use pyo3::exceptions::{PyKeyboardInterrupt, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;

pyo3::create_exception!(
    irrs,
    SolverError,
    PyRuntimeError,
    "A solver is missing, is not licensed for the problem, or has failed."
);

pyo3::create_exception!(
    irrs._core,
    ForeignFormatError,
    PyValueError,
    "The core does not read the file. The arguments are the format's name and the file's bytes."
);

/// The keyword arguments of `irrs.InputError`.
#[derive(Default, IntoPyObject)]
struct InputErrorFields {
    reason: String,
    argument: Option<String>,
    location: Option<String>,
    suggestions: Vec<SuggestionFields>,
}

#[derive(IntoPyObject)]
struct SuggestionFields {
    argument: &'static str,
    value: Option<&'static str>,
    effect: String,
}

impl InputErrorFields {
    fn from_message(message: Message, location: Option<String>) -> Self {
        let suggestions = message
            .suggestions
            .into_iter()
            .map(|Suggestion { argument, value, effect }| SuggestionFields {
                argument,
                value,
                effect,
            })
            .collect();
        Self { reason: message.reason, argument: None, location, suggestions }
    }

    fn into_exception(self) -> PyErr {
        Python::attach(|py| {
            let keywords: Bound<PyDict> = self.into_pyobject(py)?;
            let class = py.import("irrs")?.getattr("InputError")?;
            class.call((), Some(&keywords)).map(PyErr::from_value)
        })
        .unwrap_or_else(|error| error)
    }
}

/// Returns an `irrs.InputError` for an invalid value of `argument`.
pub fn make_argument_error(argument: &str, reason: String) -> PyErr {
    InputErrorFields { reason, argument: Some(argument.into()), ..Default::default() }
        .into_exception()
}

pub fn convert_error(error: Error) -> PyErr {
    let fields = match error {
        Error::Io(cause) => return cause.into(),
        Error::UnsupportedFormat { format, contents } => {
            return ForeignFormatError::new_err((format, contents));
        }
        Error::Bug(_) => return SolverError::new_err(error.to_string()),
        Error::Interrupted => return PyKeyboardInterrupt::new_err(()),
        Error::Argument { name, reason } => return make_argument_error(name, reason),
        Error::Line { line, message } => {
            InputErrorFields::from_message(message, Some(format!("line {line}")))
        }
        Error::Node { node, reason } => {
            InputErrorFields::from_message(reason.into(), Some(format!("node {node}")))
        }
        Error::InvalidInput(message) | Error::TooLarge(message) => {
            InputErrorFields::from_message(message, None)
        }
        _ => InputErrorFields::from_message(error.to_string().into(), None),
    };
    fields.into_exception()
}
