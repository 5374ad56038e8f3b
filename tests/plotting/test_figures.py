"""Tree drawings, convergence plots and notebook output."""

import itertools
import os
import subprocess
import sys

import pytest
from hypothesis import given, strategies as st
from matplotlib.figure import Figure

import irrs
from irrs._plotting.convergence import compute_curves, plot_convergence
from irrs._runtime.labels import abbreviate_labels

DRIVER = irrs.examples.absentminded_driver()


def get_texts(figure):
    return [text.get_text() for text in figure.axes[0].texts]


def test_new_kernel_displays_figures_and_escaped_tables(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    sources = [
        "import irrs; problem = irrs.build(irrs.decision('<img src=x>', a=1, b=0), '<i>'); problem",
        "result = irrs.solve(problem); result",
        "irrs.solve_global(problem)",
        "problem.draw(result.x)",
        "result.plot()",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in sources])
    nbclient.NotebookClient(notebook, kernel_name="python3", timeout=120).execute(cwd=tmp_path)
    cell_outputs = [
        [output["data"] for output in cell.outputs if "data" in output] for cell in notebook.cells
    ]
    for [data] in cell_outputs[:3]:
        assert "&lt;img src=x&gt;" in data["text/html"]
        assert "<i>" not in data["text/html"]
    for [data] in cell_outputs[3:]:
        assert data["image/png"].startswith("iVBOR")


def test_figure_show_works_in_script():
    script = (
        "import irrs, matplotlib.pyplot as plt; figure = irrs.examples.simulation().draw()\n"
        "plt.show = lambda: print(plt.gcf() is figure); figure.show()"
    )
    environment = os.environ | {"MPLBACKEND": "agg"}
    process = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=environment
    )
    assert process.stdout == "True\n"


def test_plots_use_ax_argument(fixture_directory):
    figure = Figure()
    left_axes, middle_axes, right_axes = figure.subplots(1, 3)
    valve = irrs.load(fixture_directory / "valve.pomdp")
    assert DRIVER.draw(ax=left_axes) is irrs.solve(DRIVER).plot(ax=middle_axes) is figure
    assert valve.draw([1, 0, 1, 0, 0.25, 0.75], ax=right_axes) is figure
    assert "exit" in get_texts(figure)
    assert middle_axes.get_ylabel() == "Gap"
    lines = [text.get_text() for text in right_axes.texts]
    assert lines[-3:] == ["start, dry: run", "drip: run (25.0%)", "drip: mend (75.0%)"]


def test_numeric_chance_label_is_quoted():
    problem = irrs.build(irrs.chance({"0": (0.8, 1), "1": (0.2, 2)}))
    assert "“0”, p=0.8" in get_texts(problem.draw())


@pytest.mark.parametrize("name", ["Rand-165k", "Det-18m", "Sim-4m"])
def test_large_problem_drawing_is_truncated_by_depth(name):
    figure = irrs.suite.load(name).draw()
    assert "to depth" in figure.axes[0].get_title("left")
    assert any(text.startswith("…") for text in get_texts(figure))


def test_notebook_displays_then_clears_progress(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    code = "import irrs; irrs.solve_global(irrs.suite.load('Det-86k'), time_limit=1.5);"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    lines = []

    class RecordingClient(nbclient.NotebookClient):
        def process_message(self, message, *arguments):
            lines.append(message["content"].get("data", {}).get("text/plain", ""))
            return super().process_message(message, *arguments)

    RecordingClient(notebook, kernel_name="python3", timeout=120).execute(cwd=tmp_path)
    assert any(" s | " in line for line in lines)
    assert {output["data"].get("text/plain") for output in notebook.cells[0].outputs} == {""}


@given(st.lists(st.text("ab =\x1b", max_size=60), unique=True), st.integers(12, 30))
def test_abbreviated_labels_remain_distinct(suffixes, max_length):
    labels = ["a common beginning, " + suffix for suffix in suffixes]
    abbreviations = abbreviate_labels(labels, max_length)
    assert len(set(abbreviations.values())) == len(labels)
    assert all(
        len(abbreviation) <= max_length + 4 and abbreviation.isprintable()
        for abbreviation in abbreviations.values()
    )


def test_legend_keeps_distinguishing_suffix_of_long_names():
    results = "closed", "open", "diffuse"
    common_prefix = "drilling in the northern field | survey=bought, its result="
    nodes = [(1 / 3, irrs.decision(common_prefix + result, yes=1, no=0)) for result in results]
    legend = irrs.build(irrs.chance(nodes)).draw().axes[0].get_legend()
    suffixes = *results, "chance"
    assert all(
        text.get_text().endswith(suffix)
        for text, suffix in zip(legend.texts, suffixes, strict=True)
    )


def test_strategy_is_drawn_as_table_when_truncated_tree_omits_infosets():
    def step(stock):
        transition = irrs.chance([(1 / 27, irrs.goto(next_stock)) for next_stock in range(27)])
        return irrs.decision(
            f"stock {stock}", order=irrs.reward(10 - stock, transition), wait=transition
        )

    problem = irrs.explore(step, 0, discount=0.9)
    [axes] = problem.draw(irrs.solve(problem)).axes
    names = [label.get_text() for label in axes.get_yticklabels()]
    actions_by_infoset = {
        names[round(text.get_position()[1])]: text.get_text() for text in axes.texts
    }
    assert len(actions_by_infoset) == 27 and (
        actions_by_infoset["stock 9"],
        actions_by_infoset["stock 11"],
    ) == ("order", "wait")


@pytest.mark.parametrize("is_named", [False, True])
def test_tree_displays_edge_rewards(is_named):
    def make_reward(amount):
        return {"gain": amount + 7, "cost": 7} if is_named else amount

    second_decision = irrs.decision("later", keep=make_reward(0), sell=make_reward(10))
    weather = irrs.chance(
        wet=(0.5, irrs.reward(make_reward(-2), second_decision)), dry=(0.5, second_decision)
    )
    root = irrs.decision("first", wait=weather, work=irrs.reward(make_reward(3), second_decision))
    problem = irrs.build(irrs.reward(make_reward(100), root))
    [axes] = (problem.maximize({"gain": 1, "cost": -1}) if is_named else problem).draw().axes
    labels = sorted((*text.get_position(), text.get_text()) for text in axes.texts)
    next_label = {upper[2]: lower[2] for upper, lower in itertools.pairwise(labels)}
    assert (next_label["work"], next_label["wet, p=0.5"]) == ("+3", "-2")
    assert [text for *_, text in labels if text[0] in "+-"] == ["+3", "-2"]
    assert "+100 comes before the root" in axes.get_title("left")


@pytest.mark.parametrize("curve_count", [9, 24])
def test_convergence_legend_is_inside_figure(curve_count):
    bands = compute_curves(irrs.solve(DRIVER, "rm+", seeds=2).trace)
    names = [f"ams_{index}_with_a_very_long_name" for index in range(curve_count)]
    figure = plot_convergence(dict.fromkeys(names, bands))
    figure.draw_without_rendering()
    [legend] = figure.legends
    extent = legend.get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in extent.corners())
    assert all(extent.y1 <= axes.get_tightbbox().y0 for axes in figure.axes)
    styles = {(line.get_color(), line.get_linestyle()) for line in legend.get_lines()[:curve_count]}
    assert len(styles) == curve_count
