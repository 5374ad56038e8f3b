"""Small problems that combine two features, each with a closed-form optimum."""

import math

import numpy as np
import pytest

import irrs
from irrs import chance, decision, goto, reward


def build_from_states(*nodes, **options):
    return irrs.explore(nodes.__getitem__, 0, agent_of=lambda name: name[0], **options)


def make_coin_flip(heads, tails):
    return chance([(0.5, heads), (0.5, tails)])


def test_memory_product_with_chance_only_states():
    # Half of the episodes earn 3 per step from step 2, and the others can from step 3.
    problem = build_from_states(
        make_coin_flip(goto(3), goto(1)),
        decision("i", a=goto(2), b=goto(3)),
        decision("i", a=0, b=make_coin_flip(goto(1), goto(2))),
        reward(3, goto(3)),
        discount=0.5,
    )
    assert irrs.solve(problem.with_memory(2)).value == pytest.approx(3 / 2 + 3 / 4)


def test_controller_has_rule_at_absorbing_goal(tmp_path):
    # Action a0 leads from state 0 to state 1, where a1 reaches the goal with reward 1.
    transitions = [np.eye(3)[[1, 1, 2]], np.eye(3)[[2, 2, 2]]]
    observations = [np.eye(2)[[0, 0, 1]]] * 2
    problem = irrs.from_pomdp(
        transitions, observations, [[0, 0, 0], [0, 1, 0]], [1, 0, 0], discount=0.9
    )
    controller = irrs.solve_memory(problem).controller()
    assert problem.simulate(controller, 5)["payoff"].to_list() == pytest.approx([0.9] * 5)
    player = controller.start()
    assert [player.act(observation) for observation in ("start", "o0", "o1", "o1")][:2] == [
        "a0",
        "a1",
    ]
    # Older controller files have no rules for the goal's observation.
    controller.table.filter(controller.table["observation"] != "o1").write_csv(tmp_path / "old.csv")
    assert problem.value(tmp_path / "old.csv") == pytest.approx(0.9)


RANDOM_START = make_coin_flip(goto(1), goto(2))
OPTIMA = {
    "zero": (
        irrs.from_pomdp(
            [[[0.2, 0.8], [1, 0]], [[0.8, 0.2], [0, 1]]],
            np.ones((2, 2, 1)),
            [[-1, 0], [0, 0]],
            [1, 0],
            discount=0.95,
        ),
        0,
    ),
    "cancelling rewards": (
        build_from_states(
            reward(1.25, goto(1)), decision("i", on=reward(-1, goto(1)), off=-9), discount=0.5
        ),
        0.25,
    ),
    "near the largest payoff": (irrs.build(decision("i", a=-1e95, b=-2e95)), -1e95),
    "waiting": (
        build_from_states(
            RANDOM_START,
            decision("i", wait=goto(1), l=1, r=0),
            decision("i", wait=goto(2), l=0, r=1),
        ),
        0.5,
    ),
    "waiting that swaps the states": (
        build_from_states(
            RANDOM_START,
            decision("i", wait=goto(2), l=1, r=0),
            decision("i", wait=goto(1), l=0, r=3),
        ),
        1.5,
    ),
    "waiting with uninformative observations": (
        irrs.from_pomdp(
            [np.eye(3), np.eye(3)[[2, 2, 2]], np.eye(3)[[2, 2, 2]]],
            np.full((3, 3, 2), 0.5),
            [[0, 0, 0], [1, 0, 0], [0, 1, 0]],
            [0.3, 0.7, 0],
        ),
        0.7,
    ),
    "chance cycle": (
        build_from_states(
            make_coin_flip(goto(1), decision("i", l=0, r=1)),
            make_coin_flip(goto(1), decision("i", l=1, r=0)),
            discount=0.9,
        ),
        0.5,
    ),
    "unreachable positive-reward cycle": (
        build_from_states(
            chance([(1.0, decision("i", a=1, b=2)), (0.0, goto(1))]), reward(1, goto(1))
        ),
        2,
    ),
}


@pytest.mark.parametrize("name", OPTIMA)
def test_solve_memory_proves_optimum(name):
    problem, expected = OPTIMA[name]
    frontier = irrs.solve_memory(problem, time_limit=20)
    assert (frontier.status, frontier.value) == ("optimal", pytest.approx(expected, abs=1e-9))


def test_bound_accounts_for_free_informative_action():
    observations = [[0.6, 0.4], [0.4, 0.6], [0.5, 0.5]]
    terminal_transitions = np.eye(3)[[2, 2, 2]]
    rewards = [[0, 0, 0], [1, 0, 0], [0, 1, 0]]
    problem = irrs.from_pomdp(
        [np.eye(3), terminal_transitions, terminal_transitions],
        [observations] * 3,
        rewards,
        [0.5, 0.5, 0],
    )
    assert irrs.solve_memory(problem, time_limit=0.3).bound >= 1


def test_solve_memory_stalls_when_gap_is_rounding_error():
    problem = irrs.build(decision("i", a=make_coin_flip(1e12, -1e12), b=1))
    with pytest.warns(UserWarning, match="rounding error bound"):
        frontier = irrs.solve_memory(problem, time_limit=20)
    assert (frontier.status, frontier.value) == ("stalled", 1)


def build_risky_game(cost):
    return build_from_states(
        decision("Z", l=decision("A", safe=-3, risk=-1), r=decision("A", safe=0, risk=cost))
    )


GUARANTEES = {
    "a large cost": (build_risky_game(-1e9), -3),
    "a huge cost": (build_risky_game(-1e30), -3),
    "unattained best response": (
        build_from_states(
            decision("A", on=goto(1), off=-2),
            decision("Z", wait=goto(2), go=0),
            decision("Z", wait=goto(2), go=-1),
        ),
        -1,
    ),
    "uniform strategy has infinite cost": (
        build_from_states(
            make_coin_flip(decision("A", x=decision("Z", l=-1, r=0), y=0), goto(1)),
            decision("A", x=goto(1), y=reward(-3, goto(1))),
        ),
        -0.5,
    ),
}


@pytest.mark.filterwarnings("ignore:stalled")
@pytest.mark.parametrize("name", GUARANTEES)
def test_solve_global_finds_expected_guarantee(name):
    problem, expected = GUARANTEES[name]
    assert irrs.solve_global(
        problem.against("Z", recall=False), time_limit=20
    ).value == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:the adversary's best response is not proved")
def test_guarantee_is_finite_with_zero_time_limit(fixture_directory):
    problem = irrs.load(fixture_directory / "pair.dpomdp", discount=0.9, memory=6)
    assert irrs.solve_global(problem.against(2, recall=False), time_limit=0).value > -math.inf


def test_observation_recall_against_adversary_warns(fixture_directory):
    problem = irrs.load(fixture_directory / "pair.dpomdp", horizon=2, memory="all")
    with pytest.warns(UserWarning, match="not their own actions"):
        irrs.solve_global(problem.against(2))


def test_zero_weight_node_does_not_invalidate_bound_of_equivalent_node():
    """With a discount of 0, only the first decision has weight. A later node is equivalent."""

    def step(state):
        if state == "costly":
            return irrs.decision("a", x=irrs.reward(-1, irrs.goto("again")), y=irrs.goto("again"))
        return irrs.decision("a", x=irrs.goto("costly"), y=irrs.goto("again"))

    frontier = irrs.solve_memory(irrs.explore(step, "first", discount=0), time_limit=0.2)
    assert frontier.value == 0 <= frontier.bound
