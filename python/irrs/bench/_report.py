"""Writes an experiment's tables, plots and self-contained HTML report."""

import base64
import html
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from string import Template
from typing import Any, NamedTuple, Protocol

import polars as pl

from irrs._io.csv_writer import write_csv
from irrs._runtime.atomic_write import write_text
from irrs._runtime.escaping import escape_control_characters
from irrs._runtime.formatting import format_quantity
from irrs._runtime.labels import format_duration
from irrs.bench import _plots, _tables
from irrs.bench._job import BOUNDING_METHODS
from irrs.bench._profile import plot_performance_profile
from irrs.bench._summary import collect_notes
from irrs.bench._tables import TextTable, render_html


class ReportSource(Protocol):
    """The attributes of `Results` that a report reads."""

    folder: Path
    settings: dict[str, Any]

    @property
    def runs(self) -> pl.DataFrame: ...
    @property
    def instances(self) -> pl.DataFrame: ...
    @property
    def table(self) -> pl.DataFrame: ...
    @property
    def aggregate(self) -> pl.DataFrame: ...
    @property
    def failures(self) -> list[tuple[str, str, str]]: ...


class _ReportTable(NamedTuple):
    frame: pl.DataFrame
    text_table: TextTable


def _escape_html(text: object) -> str:
    return html.escape(escape_control_characters(str(text)))


def _render_image(path: Path, description: str) -> str:
    encoded_image = base64.b64encode(path.read_bytes()).decode()
    return f'<img alt="{_escape_html(description)}" src="data:image/png;base64,{encoded_image}">'


def _render_instance_sections(results: ReportSource, jobs: list[dict[str, Any]]) -> Iterator[str]:
    plots = {}
    for (name,), table in results.table.group_by("instance", maintain_order=True):
        job_keys = [job["key"] for job in jobs if job["instance"] == name]
        if settings := [
            setting for setting in table["setting"].drop_nulls() if setting not in BOUNDING_METHODS
        ]:
            plots[name] = _plots.PlotTask(name, job_keys, settings, results.settings["tol"])
    _plots.draw_plots(results.folder, list(plots.values()))
    for name, node_count, infoset_count, fingerprint, source in results.instances.rows():
        path = _plots.get_curves_path(results.folder, name)
        yield (
            f"<details{' open' * (results.instances.height <= 3)}>"
            f"<summary><b>{_escape_html(name)}</b>"
            f"<span>{_tables.format_instance_size(node_count, infoset_count)}</span></summary>"
            f"{render_html(_tables.make_method_table(results.table.filter(instance=name)))}"
            f"{_render_image(path, f'Curves of {name}') if name in plots else ''}"
            f"<p><small>From <code>{_escape_html(source)}</code>, with the fingerprint "
            f"{_escape_html(fingerprint)}</small></p></details>"
        )


def _make_setup_table(results: ReportSource, jobs: list[dict[str, Any]]) -> TextTable:
    settings = results.settings
    time_limit = (
        "none" if settings["time_limit"] is None else format_duration(settings["time_limit"])
    )
    rows = [
        ["Protocol", settings["protocol"]],
        ["Seeds", ", ".join(map(str, settings["seeds"]))],
        [
            "Stopping criteria",
            f"gap {settings['tol']:g}, or {format_quantity(settings['max_iter'], 'iteration')}",
        ],
        ["Time limit", f"{time_limit} of wall-clock time for each method on each instance"],
        [
            "Settings",
            "all run to completion"
            if settings["full_grid"]
            else "racing stops the slower settings early",
        ],
        *(
            [method, ", ".join(names)]
            for method, names in settings["methods"].items()
            if len(names) > 1
        ),
    ]
    machine_descriptions = {
        ", ".join(f"{name} {value}" for name, value in job["machine"].items()) for job in jobs
    }
    rows += [[instance, note] for instance, note in collect_notes(jobs).items() if note]
    return TextTable(
        ["Parameter", "Value"],
        rows + [["Machine", description] for description in sorted(machine_descriptions)],
        label_column_count=2,
    )


def _render_skipped(results: ReportSource) -> str:
    paragraphs = "".join(
        f"<p>{_escape_html(note)}</p>" for note in _tables.list_skipped(results.table)
    )
    return f"<h2>Skipped jobs</h2>{paragraphs}" if paragraphs else ""


def _render_failures(results: ReportSource) -> str:
    instances_by_failure = defaultdict(list)
    for instance, method, reason in results.failures:
        instances_by_failure[method, reason].append(instance)
    rows = [
        [method, reason, ", ".join(names)]
        for (method, reason), names in instances_by_failure.items()
    ]
    table = render_html(TextTable(["Method", "Reason", "Instances"], rows, label_column_count=3))
    return f"<h2>Jobs without a result</h2><div class=wrap>{table}</div>" if rows else ""


def _write_comparison(results: ReportSource, jobs: list[dict[str, Any]]) -> str:
    """Write the tables and plots of `results`, and return their section of the HTML report."""
    table_directory = results.folder / "tables"
    plot_directory = results.folder / "plots"
    for directory in table_directory, plot_directory / "curves":
        directory.mkdir(parents=True, exist_ok=True)
    tables = {"instances": _ReportTable(results.table, _tables.make_instance_table(results.table))}
    is_comparison = results.instances.height > 1 and results.runs.height > 0
    if is_comparison:
        aggregate_table = _tables.make_aggregate_table(results.aggregate)
        tables["aggregate"] = _ReportTable(results.aggregate, aggregate_table)
    # An earlier experiment in this directory may have had other instances or methods.
    for pattern in "tables/aggregate.*", "plots/profile.*", "plots/profile-iterations.*":
        for stale_path in results.folder.glob(pattern):
            stale_path.unlink()
    skip_notes = _tables.list_skipped(results.table)
    for name, (frame, text_table) in tables.items():
        write_csv(frame, table_directory / f"{name}.csv")
        write_text(table_directory / f"{name}.md", _tables.render_markdown(text_table, skip_notes))
        write_text(table_directory / f"{name}.tex", _tables.render_latex(text_table, skip_notes))
    sections = "\n".join(_render_instance_sections(results, jobs))
    if not is_comparison:
        return _load_template("instance.html").substitute(sections=sections)
    _plots.save_pdf_and_png(plot_performance_profile(results.table), plot_directory / "profile.png")
    iteration_profile = ""
    if results.aggregate["iterations_rank"].is_not_null().any():
        path = plot_directory / "profile-iterations.png"
        _plots.save_pdf_and_png(plot_performance_profile(results.table, "iterations"), path)
        iteration_profile = _render_image(path, "Performance profile by iterations")
    return _load_template("comparison.html").substitute(
        {name: render_html(table.text_table) for name, table in tables.items()},
        profile=_render_image(plot_directory / "profile.png", "Performance profile by time")
        + iteration_profile,
        sections=sections,
    )


def _load_template(name: str) -> Template:
    return Template(Path(__file__).with_name(name).read_text(encoding="utf-8"))


def write_report(results: ReportSource, jobs: list[dict[str, Any]]) -> Path:
    sizes = (
        format_quantity(results.instances.height, "instance"),
        format_quantity(results.runs.height, "run"),
    )
    protocol = _escape_html(results.settings["protocol"]).capitalize()
    page = _load_template("page.html").substitute(
        summary=f"{protocol} protocol: {', '.join(sizes)}.",
        comparison=_write_comparison(results, jobs) if results.table.height else "",
        failures=_render_skipped(results) + _render_failures(results),
        setup=render_html(_make_setup_table(results, jobs)),
    )
    write_text(results.folder / "report.html", page)
    return results.folder / "report.html"
