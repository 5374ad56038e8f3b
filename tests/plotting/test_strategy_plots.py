"""Grid and episode plots of strategies, with their legends and figure sizes."""

import pytest

import irrs
from irrs._plotting import grid_layout
from irrs._plotting.style import MAX_FIGURE_INCHES


def get_legend_labels(figure):
    legend = figure.legends[0] if figure.legends else figure.axes[0].get_legend()
    return [text.get_text() for text in legend.texts]


def build_grid_problem(format_name):
    """Return a problem in which `hit` is optimal if and only if a + b < 9 or `flag` is true."""
    cells = [(a, b, flag) for a in range(2, 9) for b in range(1, 6) for flag in (False, True)]
    nodes = [
        irrs.decision(format_name(a, b, flag), hit=int(a + b < 9 or flag), stay=0.5)
        for a, b, flag in cells
    ]
    return irrs.build(irrs.chance([(1 / len(nodes), node) for node in nodes]))


@pytest.mark.parametrize(
    "format_name", [lambda *fields: str(fields), lambda a, b, flag: f"a={a} & b={b} & flag={flag}"]
)
def test_tuple_names_are_drawn_as_grid(format_name):
    problem = build_grid_problem(format_name)
    figure = problem.draw(irrs.solve(problem))
    unflagged_axes, flagged_axes = figure.axes[0].child_axes
    cell_labels = {text.get_position(): text.get_text() for text in unflagged_axes.texts}
    assert cell_labels == {
        (b - 1, a - 2): "hs"[a + b >= 9] for a in range(2, 9) for b in range(1, 6)
    }
    assert {text.get_text() for text in flagged_axes.texts} == {
        "h"
    } and "True" in flagged_axes.get_title()
    assert get_legend_labels(figure) == ["hit", "stay"]


def test_grid_world_is_drawn_with_arrows(tmp_path):
    env = pytest.importorskip("gymnasium").make("FrozenLake-v1", is_slippery=False).unwrapped
    controller = irrs.solve(irrs.from_gymnasium(env, discount=0.9)).controller()
    [panel] = controller.draw().axes[0].child_axes
    assert {text.get_position(): text.get_text() for text in panel.texts}[2, 3] == "→"
    assert not controller.draw(grid=False).axes[0].child_axes
    controller.save(tmp_path / "c.json")
    assert irrs.Controller.load(tmp_path / "c.json").draw(grid=4).axes[0].child_axes


def test_non_grid_names_have_no_grid_layout():
    for names in ["dry", "drip"], [f"({k}, {k})" for k in range(30)], [f"{k}, a" for k in range(9)]:
        assert grid_layout.find_grid_layout(set(names), "", None) is None
    with pytest.raises(irrs.InputError, match="grid: the observations must"):
        irrs.solve(irrs.examples.absentminded_driver()).controller().draw(grid=True)


def test_draw_play_shows_observation_memory_and_action():
    driver = irrs.examples.absentminded_driver()
    figure = driver.draw_play(irrs.solve_memory(driver))
    assert read_table_rows(figure) == {
        "Decision": ["1", "2"],
        "Observation": ["junction", "junction"],
        "Memory": ["m1", "m2"],
        "Action": ["continue", "exit"],
        "Reward": ["0", "4"],
    }
    [axes] = figure.axes
    assert axes.get_title("left").startswith("A complete episode")


def test_agents_have_distinct_colours_and_markers_have_legend():
    def make_reply(name):
        return irrs.decision(f"Bob {name}", yes=1, no=0)

    root = irrs.decision("Ann", left=make_reply("left"), right=make_reply("right"))
    game = irrs.build(root, agent_of=lambda name: name[:3])
    figure = game.draw()
    colours = [line.get_color() for line in figure.axes[0].lines if line.get_marker() == "o"]
    assert colours[0] != colours[1] == colours[2] and {"Ann", "Bob"} <= set(
        get_legend_labels(figure)
    )
    assert "Worst to best run" in get_legend_labels(irrs.solve(game).plot())


def test_large_problem_figures_respect_maximum_size(fixture_directory):
    def pair_with_uniform_strategy(problem):
        return problem, problem.uniform_strategy()

    team_problem = irrs.load(fixture_directory / "pair.dpomdp", horizon=12, memory=6)
    figures = [irrs.suite.load(name).draw() for name in ("Sim-245", "Det-105", "Rand-7k")]
    for problem, x in (
        pair_with_uniform_strategy(irrs.suite.load("Det-8k")),
        pair_with_uniform_strategy(build_grid_problem(lambda *fields: str(fields))),
    ):
        figures += [problem.draw(x), problem.draw_play(x)]
    team_result = irrs.solve(team_problem, "pgd", seeds=1, max_iter=1)
    valve, x = pair_with_uniform_strategy(irrs.load(fixture_directory / "valve.pomdp"))
    for figure in *figures, team_problem.draw(team_result), valve.draw_play(x, 1000):
        assert (figure.get_size_inches() <= [1.05 * inches for inches in MAX_FIGURE_INCHES]).all()


def read_table_rows(figure):
    rows = {}
    for text in figure.axes[0].texts:
        rows.setdefault(round(text.get_position()[1], 3), []).append(text.get_text())
    return {name: cells for name, *cells in rows.values()}


@pytest.mark.parametrize("seed", range(3))
def test_draw_play_shows_every_payoff(seed):
    def step(state):
        outcomes = [
            (
                0.5,
                irrs.reward(
                    {"gain": 1 + next_state, "cost": 10 * (1 + next_state)}, irrs.goto(next_state)
                ),
            )
            for next_state in (0, 1)
        ]
        return irrs.decision(str(state), go=irrs.chance(outcomes))

    problem = irrs.explore(step, 0, discount=0.9).maximize({"gain": 3})
    rows = read_table_rows(problem.draw_play(problem.uniform_strategy(), 8, seed=seed))
    expected = [1 + int(state) for state in rows["Observation"][1:]]
    assert list(map(int, rows["Reward: gain"][:-1])) == expected
    assert list(map(int, rows["Reward: cost"][:-1])) == [10 * gain for gain in expected]


def test_draw_play_and_beliefs_require_explicit_adversary_recall():
    game = irrs.generate.phantom("hex", 2, 2).against(2, recall=True)
    assert game.recall_of(2) != "perfect"
    controller = game.controller(game.uniform_strategy())
    with pytest.raises(irrs.InputError, match="with_recall"):
        game.draw_play(controller)
    with pytest.raises(irrs.InputError, match="with_recall"):
        game.beliefs(controller, memory=1)
    assert "Reward" in read_table_rows(game.with_recall(2).draw_play(controller))
