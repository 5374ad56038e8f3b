"""An experiment's results, read from its output directory."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from irrs._runtime import validation
from irrs._runtime.formatting import format_quantity
from irrs._runtime.pickling import State, check_state_version, reduce_to_state
from irrs._runtime.validation import FilePath, validate_path
from irrs.bench._best_known import load_best_known
from irrs.bench._result_store import ResultStore
from irrs.bench._summary import aggregate, collect_notes, select_best_setting, summarize_runs

if TYPE_CHECKING:
    import polars as pl


class Results:
    """The finished jobs of the experiment last run in the directory `folder`.

    All tables are Polars data frames.
    """

    def __init__(self, store: ResultStore) -> None:
        manifest = store.read_manifest()
        recorded_jobs, unfinished_jobs = [], []
        for job in manifest["jobs"]:
            if metadata := store.read_job_metadata(job["key"]):
                recorded_jobs.append(job | metadata)
            else:
                unfinished_jobs.append(job)
        self._initialize(store, manifest["settings"], recorded_jobs, unfinished_jobs)

    def _initialize(
        self,
        store: ResultStore,
        settings: dict[str, Any],
        recorded_jobs: list[dict[str, Any]],
        unfinished_jobs: list[dict[str, Any]],
    ) -> None:
        self._store = store
        self.folder: Path = store.directory
        self.settings: dict[str, Any] = settings
        self._recorded_jobs = recorded_jobs
        self._finished_jobs = [job for job in recorded_jobs if not job.get("skipped")]
        self._unfinished_jobs = unfinished_jobs

    def __reduce__(self) -> tuple[Any, ...]:
        state = {
            "directory": str(self.folder),
            "settings": self.settings,
            "recorded_jobs": self._recorded_jobs,
            "unfinished_jobs": self._unfinished_jobs,
        }
        return reduce_to_state(Results, state)

    def __setstate__(self, state: State) -> None:
        check_state_version(state)
        store = ResultStore(Path(state["directory"]))
        self._initialize(store, state["settings"], state["recorded_jobs"], state["unfinished_jobs"])

    def __repr__(self) -> str:
        finished_text = format_quantity(len(self._finished_jobs), "job")
        counts_text = f"{finished_text} finished, {len(self._unfinished_jobs)} not"
        skipped = f", {len(self.skipped)} skipped" if self.skipped else ""
        return f"<Results in {str(self.folder)!r}: {counts_text}{skipped}>"

    @cached_property
    def runs(self) -> pl.DataFrame:
        """A table with one row per run.

        The columns are instance, method, seed, value, gap, iterations, seconds, status, the `group`
        of settings in which the run competed, and whether its setting was `selected`.
        """
        import polars as pl

        schema = pl.Schema(
            {
                "instance": str,
                "method": str,
                "seed": int,
                "value": float,
                "gap": float,
                "iterations": int,
                "seconds": float,
                "status": str,
                "group": str,
                "selected": bool,
            }
        )
        columns: dict[str, list[Any]] = {name: [] for name in schema}
        for job in self._finished_jobs:
            methods = job["runs"]["method"]
            selected_setting = select_best_setting(job["runs"])
            labels = {name: [job[name]] * len(methods) for name in ("instance", "group")}
            for name, column in (
                job["runs"]
                | labels
                | {"selected": [method == selected_setting for method in methods]}
            ).items():
                columns[name] += column
        return pl.DataFrame(columns, schema=schema)

    @cached_property
    def instances(self) -> pl.DataFrame:
        """A table with one row per instance: instance, nodes, infosets, fingerprint and source.

        `nodes` is null if the problem has cycles, or if the node count overflows a 64-bit integer.
        """
        import polars as pl

        schema = pl.Schema(
            {"instance": str, "nodes": int, "infosets": int, "fingerprint": str, "source": str}
        )
        rows = {job["instance"]: [job[name] for name in schema] for job in self._recorded_jobs}
        return pl.DataFrame(list(rows.values()), schema=schema, orient="row")

    @cached_property
    def table(self) -> pl.DataFrame:
        """A table with one row per instance and method.

        A row has the medians of the method's best setting, the fractions of runs that `converged`
        and that were `cut`, and `distance`, which is the best known value minus `value`.
        The row of a skipped job has the reason in `skipped`, and nulls in the numeric columns.
        """
        import polars as pl

        best_known_values = {entry.fingerprint: entry.value for entry in load_best_known().values()}
        best_values: dict[str, float] = dict(
            self.runs.group_by("instance").agg(pl.max("value")).iter_rows()
        )
        for name, fingerprint in self.instances.select("instance", "fingerprint").iter_rows():
            if name in best_values and fingerprint in best_known_values:
                best_values[name] = max(best_values[name], best_known_values[fingerprint])
        table = summarize_runs(self.runs)
        reference_values = pl.Series(
            [best_values[name] for name in table["instance"]], dtype=pl.Float64
        )
        table = table.with_columns(distance=(reference_values - table["value"]).fill_nan(0))
        jobs = pl.DataFrame(
            [(job["instance"], job["group"], job.get("skipped")) for job in self._recorded_jobs],
            schema=dict.fromkeys(("instance", "method", "skipped"), pl.String),
            orient="row",
        )
        joined_table = jobs.join(
            table, on=("instance", "method"), how="left", maintain_order="left"
        )
        return joined_table.select(*table.columns, "skipped")

    @cached_property
    def aggregate(self) -> pl.DataFrame:
        """A table with one row per method, with the paper's statistics and the mean `distance`.

        `distance` is a percentage of the best known value. It is null if any value is negative,
        because the percentage is then meaningless.
        """
        import polars as pl

        relative_distance = pl.col("distance") / (pl.col("value") + pl.col("distance"))
        is_nonnegative = pl.lit(bool((self.table["value"] >= 0).all()))
        distances = self.table.group_by("method").agg(
            distance=100
            * relative_distance.filter(relative_distance.is_finite() & is_nonnegative).mean()
        )
        return aggregate(self.table).join(distances, on="method", maintain_order="left")

    @property
    def failures(self) -> list[tuple[str, str, str]]:
        """The instance, method and reason of each job that has no result."""
        return [
            (job["instance"], job["group"], job.get("failure", "not run yet"))
            for job in self._unfinished_jobs
        ]

    @property
    def skipped(self) -> list[tuple[str, str, str]]:
        """The instance, method and reason of each job whose method does not support the problem."""
        return [
            (job["instance"], job["group"], job["skipped"])
            for job in self._recorded_jobs
            if job.get("skipped")
        ]

    def trace(self, instance: str) -> "pl.DataFrame":  # noqa: UP037
        """Return the stored trace points of the runs on `instance`.

        The columns are method, seed, iteration, seconds, value and gap.
        """
        import polars as pl

        job_keys = [job["key"] for job in self._finished_jobs if job["instance"] == instance]
        if not job_keys:
            raise validation.make_unknown_name_error("instance", instance, self.runs["instance"])
        return pl.concat(map(self._store.read_trace, job_keys))

    def report(self) -> Path:
        """Write the tables, plots and report.html to `folder`. Return the path of report.html."""
        from irrs.bench._report import write_report

        with self._store.acquire_lock():
            self._store.save_runs(self.runs)
            return write_report(self, self._finished_jobs)


def collect_instance_notes(results: Results) -> dict[str, str]:
    """Return, for each instance, the notes on how to interpret its values, which may be empty."""
    return collect_notes(results._recorded_jobs)


def load(folder: FilePath) -> Results:
    """Return the results in the directory `folder`, even if the experiment is unfinished."""
    return Results(ResultStore(Path(validate_path(folder))))
