"""Tests of a perfect-recall adversary in games that are not expanded into trees."""

import json
import pickle

import numpy as np
import pytest

import irrs

OBSERVATION_KEYS = {"infoset": "observation", "state": "observations"}


def build_guessing_game(round_count=2):
    """Return a game in which the adversary guesses the team's coin and then observes the result.

    The team chooses its coin once. An adversary without recall wins half of the rounds, and one
    with recall wins all except half of the first.
    """

    def step(state):
        match state:
            case None:
                return irrs.decision("hide", {c: irrs.goto((c, 0)) for c in ("heads", "tails")})
            case (_, round_index) if round_index == round_count:
                return 0
            case (coin, round_index):
                guesses = {g: irrs.goto((coin, round_index, g == coin)) for g in ("heads", "tails")}
                return irrs.decision(f"guess {round_index}", guesses)
            case (coin, round_index, is_right):
                continuation = irrs.reward(-int(is_right), irrs.goto((coin, round_index + 1)))
                return irrs.decision(f"learn {is_right}", on=continuation)

    return irrs.explore(step, None, agent_of=lambda name: "team" if name == "hide" else "rival")


def get_die_and_last_bid(state):
    """Return a key from which, with its own bids, a liar's dice player can infer its history."""
    die, *bids = state.information_state_string().split()
    return f"{die} {bids[-1:]}"


def generate_graph(seed, node_count=14):
    rng = np.random.default_rng(seed)
    arities = {"a0": 2, "a1": 3, "z0": 2, "z1": 2, "z2": 3}
    names = ["z0", "a0", *rng.choice([*arities, "chance"], node_count - 2)]
    edges = (
        rng.integers(1, 4, (node_count, 3)),
        rng.normal(size=(node_count, 3)) * rng.integers(2, size=(node_count, 3)),
    )
    edges[0][0, 0] = 1

    def step(index):
        if index >= node_count:
            return float(index - node_count)
        pairs = zip(edges[0][index].tolist(), edges[1][index].tolist(), strict=True)
        children = [irrs.reward(amount, irrs.goto(index + offset)) for offset, amount in pairs]
        if names[index] == "chance":
            return irrs.chance(list(zip([0.2, 0.3, 0.5], children, strict=True)))
        return irrs.decision(
            str(names[index]), dict(zip("xyz"[: arities[names[index]]], children, strict=False))
        )

    return irrs.explore(step, 0, discount=0.9, agent_of=lambda name: name[0])


@pytest.fixture(scope="module")
def hex_game():
    return irrs.generate.phantom("hex", abrupt=True).against(2, recall=True)


@pytest.fixture(scope="module")
def small_hex():
    """A game that is fast to solve but has too many histories for the perfect-recall expansion."""
    return irrs.generate.phantom("hex", 2, 4, abrupt=True).against(2, recall=True)


def test_adversary_recall_lowers_guarantee():
    problem = build_guessing_game(3)
    assert irrs.solve_global(problem.against("rival", recall=False)).value == pytest.approx(-1.5)
    recall_problem = problem.against("rival", recall=True)
    for answer in (
        irrs.solve(recall_problem),
        irrs.solve_global(recall_problem),
        irrs.solve_memory(recall_problem),
    ):
        assert answer.value == pytest.approx(-2.5, abs=1e-6)
    assert irrs.solve_global(recall_problem).value == pytest.approx(-2.5, abs=1e-6)


def test_response_depends_on_history():
    problem = build_guessing_game().against("rival", recall=True)
    guarantee = problem.guarantee({"hide": {"heads": 0.75, "tails": 0.25}})
    assert (guarantee.value, guarantee.is_exact, guarantee.models) == (-1.75, True, None)
    guesses = guarantee.response.filter(guarantee.response["infoset"].str.starts_with("guess"))
    assert sorted(guesses.select("infoset", "action", "visits").rows()) == [
        ("guess 0", "heads", 1.0),
        ("guess 1", "heads", 0.75),
        ("guess 1", "tails", 0.25),
    ]
    assert "learn False" in guesses.filter(action="tails")["history"].item()
    for source in guarantee, guarantee.controller():
        assert set(problem.simulate(source, 100)["payoff"]) == {-1, -2}


def test_equal_beliefs_are_memoized():
    """The adversary has 3^300 histories.

    It observes each roll and guesses if the next is higher.
    """

    def step(state):
        last_roll, round_index = state
        if round_index == 300:
            return irrs.decision("team", end=0)

        def make_guess(sign):
            rolls = range(3)
            outcomes = (
                irrs.reward(-(sign * (r - last_roll) > 0), irrs.goto((r, round_index + 1)))
                for r in rolls
            )
            return irrs.chance([(1 / 3, outcome) for outcome in outcomes])

        return irrs.decision(f"z{last_roll}", higher=make_guess(1), lower=make_guess(-1))

    problem = irrs.explore(step, (1, 0), agent_of=lambda name: name[0]).against("z", recall=True)
    guarantee = problem.guarantee(problem.uniform_strategy())
    assert guarantee.is_exact and guarantee.value == pytest.approx(-1 / 3 - 299 * 5 / 9)


def build_hidden_chain(round_count, state_count=4):
    """Return a hidden Markov chain that the adversary controls, with pairwise distinct beliefs.

    Also return a function that computes the guarantee, vectorised over all histories.
    """
    rng = np.random.default_rng(0)
    # The probabilities of (observation, next state), indexed by action and state.
    transitions = rng.dirichlet(np.full(2 * state_count, 0.5), (2, state_count)).reshape(
        2, state_count, 2, state_count
    )
    rewards = rng.normal(size=(2, state_count))
    rewards -= rewards.mean(axis=1, keepdims=True)

    def step(key):
        round_index, observation, state = key
        if round_index == round_count:
            return irrs.decision("team", end=0)

        def make_transition(action):
            probabilities = np.ndenumerate(transitions[action, state])
            outcomes = [
                (p, irrs.goto((round_index + 1, *successor))) for successor, p in probabilities
            ]
            return irrs.reward(rewards[action, state], irrs.chance(outcomes))

        return irrs.decision(f"z{observation}", left=make_transition(0), right=make_transition(1))

    def compute_min_value(beliefs, remaining_rounds):
        values = beliefs @ rewards.T
        if remaining_rounds > 1:
            next_beliefs = np.einsum("hs,asot->haot", beliefs, transitions).reshape(-1, state_count)
            values += (
                compute_min_value(next_beliefs, remaining_rounds - 1).reshape(-1, 2, 2).sum(axis=2)
            )
        return values.min(axis=1)

    problem = irrs.explore(step, (0, 0, 0), agent_of=lambda name: name[0])
    return problem.against("z", recall=True), lambda: compute_min_value(
        np.eye(state_count)[:1], round_count
    )


def test_parallel_traversal_matches_reference():
    problem, compute_min_value = build_hidden_chain(11)
    guarantee = problem.guarantee(problem.uniform_strategy(), time_limit=None)
    assert guarantee.is_exact and guarantee.value == pytest.approx(
        compute_min_value().item(), abs=1e-11
    )


def test_traversal_timeout_warns_and_returns_lower_bound():
    problem, _ = build_hidden_chain(60)
    with pytest.warns(UserWarning, match="not proved"):
        guarantee = problem.guarantee(problem.uniform_strategy(), time_limit=0.2)
    assert not guarantee.is_exact and guarantee.value < problem.value(problem.uniform_strategy())


@pytest.mark.parametrize("seed", range(60))
def test_guarantee_matches_perfect_recall_expansion(seed):
    problem = generate_graph(seed)
    x = problem._data.native.sample_strategy(seed)
    team_table = problem.explain(x).filter(problem.explain(x)["infoset"].str.starts_with("a"))
    # `with_recall` applies to every agent except the adversary, so the roles are swapped for it.
    expanded = problem.against("a").with_recall().against("z")
    expected = expanded.guarantee(team_table).value
    assert expanded._data.native.has_perfect_recall(
        expanded._data.native.adversary, lambda *_: None
    )
    guarantee = problem.against("z", recall=True).guarantee(x)
    assert guarantee.is_exact and guarantee.value == pytest.approx(expected, abs=1e-11)
    assert guarantee.value <= problem.value(guarantee.x) + 1e-11


@pytest.mark.parametrize(
    ("game", "keys"),
    [
        ("kuhn_poker", {}),
        ("kuhn_poker", {"infoset": "observation"}),
        ("leduc_poker", {}),
        ("leduc_poker", {"infoset": "observation"}),
        ("liars_dice(dice_sides=4)", {}),
        ("liars_dice(dice_sides=4)", {"infoset": get_die_and_last_bid}),
        ("dark_hex(num_rows=2,num_cols=2)", OBSERVATION_KEYS),
        ("dark_hex(num_rows=2,num_cols=2,gameversion=adh)", OBSERVATION_KEYS),
    ],
)
def test_guarantee_matches_openspiel_best_response(game, keys):
    pytest.importorskip("pyspiel")
    from open_spiel.python.algorithms.best_response import BestResponsePolicy

    for player in 1, 2:
        problem = irrs.from_openspiel(game, player, **keys).against(3 - player, recall=True)
        guarantee = problem.guarantee(problem._data.native.sample_strategy(player))
        policy = irrs.to_openspiel(game, guarantee)
        initial_state = policy.game.new_initial_state()
        response_value = BestResponsePolicy(
            policy.game, 2 - player, policy, cut_threshold=-1
        ).value(initial_state)
        assert guarantee.is_exact and guarantee.value == pytest.approx(-response_value, abs=1e-9)


@pytest.mark.parametrize(("game", "expected"), [("tic-tac-toe", -0.624339), ("hex", -0.832804)])
def test_uniform_strategy_has_known_guarantee(game, expected):
    problem = irrs.generate.phantom(game).against(2, recall=True)
    guarantee = problem.guarantee(problem.uniform_strategy())
    assert guarantee.is_exact and guarantee.value == pytest.approx(expected, abs=1e-6)


def test_solve_scales_to_twenty_billion_histories(hex_game):
    """The game's value is 0.3844."""
    result = irrs.solve(hex_game, max_iter=600)
    assert 0.37 < result.value < 0.3845 and result.is_exact
    assert (result.status, result.iterations, result.runs.height) == ("max_iter", 599, 12)
    assert result.trace.filter(seed=0)["value"].is_sorted()
    assert hex_game.guarantee(result).value == pytest.approx(result.value, abs=1e-12)
    assert hex_game.simulate(result, 20_000)["payoff"].mean() == pytest.approx(
        result.value, abs=0.03
    )


def test_result_is_independent_of_thread_count(small_hex):
    serial, parallel = (irrs.solve(small_hex, max_iter=200, threads=threads) for threads in (1, 2))
    assert serial.x.tolist() == parallel.x.tolist() and serial.value == parallel.value


def test_solve_global_starts_from_x0_and_bounds_it(small_hex):
    result = irrs.solve(small_hex, max_iter=1000)
    proof = irrs.solve_global(small_hex, x0=result, tol=0.05)
    assert proof.status == "optimal" and result.value <= proof.value + 1e-12 <= proof.bound
    assert small_hex.guarantee(proof).value == pytest.approx(proof.value, abs=1e-12)


@pytest.mark.filterwarnings("ignore:the adversary's best response is not proved")
def test_zero_time_limit_returns_valid_bounds(hex_game):
    uniform_value = hex_game.guarantee(hex_game.uniform_strategy()).value
    for answer in (
        irrs.solve(hex_game, time_limit=0),
        irrs.solve_global(hex_game, time_limit=0),
        hex_game.guarantee(hex_game.uniform_strategy(), time_limit=0),
    ):
        assert answer.value <= uniform_value + 1e-12 and answer.bound > 0.3844
        assert answer.is_exact == (answer.value > uniform_value - 1e-12)


def test_interrupt_returns_valid_bounds(small_hex, schedule_interrupt):
    schedule_interrupt()
    with pytest.warns(UserWarning):
        proof = irrs.solve_global(small_hex, tol=0, time_limit=None)
    assert proof.status == "interrupted" and proof.value <= proof.bound


def test_exported_strategy_achieves_value_in_openspiel(hex_game, tmp_path):
    pyspiel = pytest.importorskip("pyspiel")
    from open_spiel.python.algorithms.evaluate_bots import evaluate_bots
    from open_spiel.python.bots.policy import PolicyBot
    from open_spiel.python.bots.uniform_random import UniformRandomBot

    answer, rng = irrs.solve(hex_game, max_iter=40), np.random.RandomState(0)
    answer.save(tmp_path / "saved.json")
    game = pyspiel.load_game("dark_hex(gameversion=adh)")
    bots = [
        PolicyBot(0, rng, irrs.to_openspiel(game, tmp_path / "saved.json")),
        UniformRandomBot(1, rng),
    ]
    payoffs = [evaluate_bots(game.new_initial_state(), bots, rng)[0] for _ in range(1000)]
    x = np.where(
        np.repeat(hex_game._data.team_mask, hex_game._data.action_counts),
        answer.x,
        hex_game.uniform_strategy(),
    )
    assert np.mean(payoffs) == pytest.approx(hex_game.value(x), abs=0.08)
    assert answer.controller().start(seed=0).act("P1 ...\n...\n...") in hex_game.infosets[0].actions


def test_transformations_and_files_preserve_recall(tmp_path, fixture_directory):
    problem = build_guessing_game().against("rival", recall=True)
    problem.save(tmp_path / "saved.npz")
    for derived in (
        irrs.load(tmp_path / "saved.npz"),
        irrs.load(fixture_directory / "version-5.npz"),
        pickle.loads(pickle.dumps(problem)),
        problem.with_memory(2),
        problem.with_recall(),
        problem.merge(lambda _: None),
        problem.fix({"learn True": {"on": 1}}).against(None).against("rival", recall=True),
        irrs.worst_of([problem, problem]),
    ):
        assert "with perfect recall" in repr(derived)
        assert irrs.solve_global(derived).value == pytest.approx(-1.5, abs=1e-6)
    assert irrs.solve_global(problem.against("rival", recall=False)).value == pytest.approx(
        -1, abs=1e-6
    )


def test_invalid_recall_arguments_are_rejected():
    problem = build_guessing_game()
    cyclic = irrs.explore(
        lambda _: irrs.decision("a", on=irrs.decision("z", on=irrs.goto(0))),
        0,
        discount=0.5,
        agent_of=str,
    )
    for call, message in [
        (lambda: problem.against(None, recall=True), "adversary is None"),
        (lambda: problem.against(2, recall="yes"), "recall: must be True or False"),
        (lambda: cyclic.against("z", recall=True), "with cycles; set a finite horizon"),
        (
            lambda: irrs.worst_of([problem.against(2, recall=True), problem.against(2)]),
            "has imperfect recall",
        ),
    ]:
        with pytest.raises(irrs.InputError, match=message):
            call()


def test_commands_support_adversary_recall(run_command, tmp_path):
    run_command("irrs generate phantom hex rows=3 columns=2 abrupt=true -o hex.npz")
    problem = irrs.generate.phantom("hex", 3, 2, abrupt=True).against(2, recall=True)
    flags = "--against 2 --adversary-recall"
    summary = json.loads(
        run_command(f"irrs solve hex.npz {flags} --tol 0.05 --save best.csv --json").stdout
    )
    assert summary["remembers"] == "all" and summary["status"] == "optimal"
    assert summary["value"] == pytest.approx(problem.guarantee(tmp_path / "best.csv").value)
    assert "history" in run_command(f"irrs evaluate hex.npz best.csv {flags}").stdout
    assert "--against" in run_command("irrs solve hex.npz --adversary-recall", 2).stderr
    assert "game=hex" in run_command("irrs generate phantom", 2).stderr
