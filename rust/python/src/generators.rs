//! The generators' parameters, read from the dictionaries that `irrs.generate` fills.

use irrs_core::generators;
use irrs_core::generators::{
    BoardGame, DeploymentPayoffs, Detection, InfosetSize, NetworkSource, Phantom, Random,
    Simulation, Subgroup, Subgroups, WeightedArity,
};
use irrs_core::runtime::memory_limit::MemoryLimit;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::error::{convert_error, make_argument_error};
use crate::problem::Problem;
use crate::worker_pool::{ProgressCallback, run_build_job, run_job};

#[pyclass(frozen, module = "irrs._core")]
pub struct Family {
    family: Box<dyn generators::Family>,
    max_nodes: Option<u64>,
}

const EXPECTED_COUNT: &str = "an integer, at least 0";
const EXPECTED_NUMBER: &str = "a number";
const EXPECTED_COUNT_PAIR: &str = "a pair of integers";
const EXPECTED_WEIGHTS: &str = "(minimum, maximum), or a mapping from counts to weights";
const EXPECTED_NUMBER_PAIR: &str = "a pair of numbers";

struct Parameters<'a, 'py>(&'a Bound<'py, PyDict>);

impl<'py> Parameters<'_, 'py> {
    /// Returns `None` if the parameter `name` is missing or `None`. `expected` describes its type
    /// in the error message.
    fn get_optional<T: FromPyObjectOwned<'py>>(
        &self,
        name: &str,
        expected: &str,
    ) -> PyResult<Option<T>> {
        let value = self.0.get_item(name)?.filter(|value| !value.is_none());
        let make_error =
            |value| make_argument_error(name, format!("must be {expected}, not {value:?}"));
        value.map(|value| value.extract().map_err(|_| make_error(value.clone()))).transpose()
    }

    fn get<T: FromPyObjectOwned<'py>>(&self, name: &str, expected: &str) -> PyResult<T> {
        self.get_optional(name, expected)?
            .ok_or_else(|| make_argument_error(name, format!("must be {expected}")))
    }

    fn get_pair<T: FromPyObjectOwned<'py>>(&self, name: &str, expected: &str) -> PyResult<(T, T)> {
        self.get::<[T; 2]>(name, expected).map(Into::into)
    }

    fn get_arities(&self, name: &str) -> PyResult<Vec<WeightedArity>> {
        let pairs: Vec<(usize, f64)> = self.get(name, EXPECTED_WEIGHTS)?;
        Ok(pairs.into_iter().map(|(arity, weight)| WeightedArity { arity, weight }).collect())
    }

    fn get_payoffs(&self, name: &str) -> PyResult<DeploymentPayoffs> {
        Ok(match self.get_optional(name, "a number, or one for each scenario")? {
            Some(payoffs) => DeploymentPayoffs::Fixed(payoffs),
            None => DeploymentPayoffs::Uniform(
                self.get_pair(&format!("{name}_range"), EXPECTED_NUMBER_PAIR)?,
            ),
        })
    }

    fn get_network(&self) -> PyResult<NetworkSource> {
        Ok(if let Some(edges) = self.get_optional("edges", "a list of edges")? {
            NetworkSource::Edges { vertices: self.get("vertices", "a list of names")?, edges }
        } else if self.0.contains("rows")? {
            NetworkSource::Grid {
                rows: self.get("rows", EXPECTED_COUNT)?,
                columns: self.get("columns", EXPECTED_COUNT)?,
            }
        } else if self.0.contains("p")? {
            NetworkSource::Gnp {
                n: self.get("n", EXPECTED_COUNT)?,
                p: self.get("p", EXPECTED_NUMBER)?,
            }
        } else {
            NetworkSource::Gnm {
                n: self.get("n", EXPECTED_COUNT)?,
                m: self.get("m", EXPECTED_COUNT)?,
            }
        })
    }

    fn get_subgroups(&self) -> PyResult<Subgroups> {
        if self.0.contains("count")? {
            let count = self.get_pair("count", EXPECTED_COUNT_PAIR)?;
            let shapes: Vec<String> = self.get("shapes", "a list of shapes")?;
            return Ok(Subgroups::Sampled {
                count,
                shapes: shapes
                    .iter()
                    .map(|shape| shape.parse().map_err(convert_error))
                    .collect::<PyResult<_>>()?,
                sizes: self.get_pair("sizes", EXPECTED_COUNT_PAIR)?,
                values: self.get_pair("values", EXPECTED_COUNT_PAIR)?,
            });
        }
        let subgroups: Vec<(String, usize, f64)> =
            self.get("subgroups", "a count, or a list of (shape, size, value)")?;
        let parse_subgroup = |(shape, size, value): (String, _, _)| {
            Ok(Subgroup { shape: shape.parse()?, size, value })
        };
        subgroups
            .into_iter()
            .map(parse_subgroup)
            .collect::<Result<_, _>>()
            .map(Subgroups::Fixed)
            .map_err(convert_error)
    }

    fn get_infoset_size(&self) -> PyResult<InfosetSize> {
        let factor = self.get("infoset_factor", EXPECTED_NUMBER)?;
        Ok(match self.get_optional::<String>("infoset_size", "").ok().flatten().as_deref() {
            Some("power") => InfosetSize::Power {
                factor,
                exponent: self.get("infoset_exponent", EXPECTED_NUMBER)?,
            },
            Some("log") => InfosetSize::Log { factor },
            _ => {
                InfosetSize::Exact(self.get("infoset_size", "'power', 'log' or a number of nodes")?)
            }
        })
    }

    fn build_family(&self, family: impl generators::Family + 'static) -> PyResult<Family> {
        Ok(Family {
            family: Box::new(family),
            max_nodes: self.get_optional("max_nodes", EXPECTED_COUNT)?,
        })
    }
}

#[pymethods]
impl Family {
    #[staticmethod]
    fn simulation(parameters: &Bound<PyDict>) -> PyResult<Self> {
        let parameters = Parameters(parameters);
        parameters.build_family(Simulation {
            scenario_count: parameters.get("scenarios", EXPECTED_COUNT)?,
            max_tests: parameters.get("tests", EXPECTED_COUNT)?,
            max_deployments: parameters.get("deployments", EXPECTED_COUNT)?,
            test_probability: parameters.get("test_probability", EXPECTED_NUMBER)?,
            redeploy_probability: parameters.get("redeploy_probability", EXPECTED_NUMBER)?,
            good_payoffs: parameters.get_payoffs("good")?,
            bad_payoffs: parameters.get_payoffs("bad")?,
            screening_payoff: parameters.get("screening_payoff", EXPECTED_NUMBER)?,
            use_published_variant: parameters.get("published", "True or False")?,
            seed: parameters.get("seed", EXPECTED_COUNT)?,
        })
    }

    #[staticmethod]
    fn detection(parameters: &Bound<PyDict>) -> PyResult<Self> {
        let parameters = Parameters(parameters);
        parameters.build_family(Detection {
            network: parameters.get_network()?,
            round_count: parameters.get("rounds", EXPECTED_COUNT)?,
            subgroups: parameters.get_subgroups()?,
            placement_count: parameters.get_optional("placements", EXPECTED_COUNT)?,
            seed: parameters.get("seed", EXPECTED_COUNT)?,
        })
    }

    #[staticmethod]
    fn random(parameters: &Bound<PyDict>) -> PyResult<Self> {
        let parameters = Parameters(parameters);
        parameters.build_family(Random {
            leaf_probabilities: parameters.get("leaf_probabilities", "a list of probabilities")?,
            chance_probability: parameters.get("chance_probability", EXPECTED_NUMBER)?,
            decision_arities: parameters.get_arities("actions")?,
            chance_arities: parameters.get_arities("chance_actions")?,
            infoset_size: parameters.get_infoset_size()?,
            infoset_spread: parameters.get("infoset_spread", EXPECTED_NUMBER)?,
            payoff_range: parameters.get_pair("payoffs", EXPECTED_NUMBER_PAIR)?,
            use_published_variant: parameters.get("published", "True or False")?,
            seed: parameters.get("seed", EXPECTED_COUNT)?,
        })
    }

    fn count_nodes(&self, progress: &ProgressCallback) -> PyResult<f64> {
        run_job(progress, |context| {
            self.family.count_nodes(&MemoryLimit::new(self.max_nodes), context)
        })
    }

    fn generate(&self, progress: &ProgressCallback) -> PyResult<Problem> {
        run_build_job(progress, |context| {
            self.family.generate_problem(&MemoryLimit::new(self.max_nodes), context)
        })
        .map(|problem| Problem::new(problem, self.max_nodes))
    }
}

/// Generates phantom tic-tac-toe or Dark Hex. The caller has checked the arguments.
#[pyfunction]
pub fn generate_phantom(
    is_hex: bool,
    rows: usize,
    columns: usize,
    abrupt: bool,
    first_player_win_payoff: f64,
    progress: &ProgressCallback,
) -> PyResult<Problem> {
    let game = if is_hex { BoardGame::Hex } else { BoardGame::TicTacToe };
    let spec = Phantom {
        game,
        row_count: rows,
        column_count: columns,
        is_abrupt: abrupt,
        first_player_win_payoff,
    };
    run_job(progress, |context| spec.generate_problem(context))
        .map(|problem| Problem::new(problem, None))
}
