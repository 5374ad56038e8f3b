"""Experiments that run methods on instances, save each job, and produce tables and plots."""

from irrs.bench._experiment import Experiment
from irrs.bench._result_set import Results, load
from irrs.bench._run import run
from irrs.bench._summary import aggregate

__all__ = ["Experiment", "Results", "aggregate", "load", "run"]

# A pickle stores the `__module__` of a class, so that must be a public module.
Experiment.__module__ = Results.__module__ = __name__
