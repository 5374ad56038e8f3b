"""Small problems with known optima: the absentminded driver, and the examples of the paper."""

from irrs import generate
from irrs._api.problem import Problem
from irrs._builders.builder import build
from irrs._builders.nodes import chance, decision
from irrs._builders.polynomial import from_polynomial
from irrs._runtime import validation

__all__ = [
    "absentminded_chain",
    "absentminded_driver",
    "bad_for_all",
    "bad_for_gradient_descent",
    "bad_for_regret_matching",
    "detection",
    "forgotten_action",
    "hidden_coin",
    "polynomial",
    "simulation",
    "two_scenarios",
]


def absentminded_driver() -> Problem:
    """Return Piccione and Rubinstein's absentminded driver.

    The optimal strategy continues with probability 2/3, and has the value 4/3.
    """
    second_junction = decision("junction", {"exit": 4, "continue": 1})
    return build(
        decision("junction", {"exit": 0, "continue": second_junction}), "Absentminded driver"
    )


def hidden_coin() -> Problem:
    """Return Figure 1, top: the agent does not observe the chance outcome. The optimum is 1."""
    root = chance(l=(0.5, decision("I", l=2, r=0)), r=(0.5, decision("I", l=0, r=1)))
    return build(root, "Hidden coin")


def forgotten_action() -> Problem:
    """Return Figure 1, bottom: the agent forgets its previous action. The optimum is 2."""
    left = decision("I2", {"l'": 2, "r'": 0})
    right = decision("I2", {"l'": 0, "r'": 1})
    return build(decision("I1", l=left, r=right), "Forgotten action")


def absentminded_chain() -> Problem:
    """Return Figure 1, right: U = c³ + 10 c² e. The optimum is 4000/2187, at c = 20/27."""
    last_decision = decision("I", c=1, e=10)
    return build(decision("I", c=decision("I", c=last_decision, e=0), e=0), "Absentminded chain")


def simulation() -> Problem:
    """Return Figure 2, top: up to two tests, and one deployment. The optimum is 2.432125."""
    return generate.simulation(1, 2, 1, test_probability=0.8, good=1, bad=10)


def two_scenarios(
    good: tuple[float, float] = (1, 1), bad: tuple[float, float] = (10, 5)
) -> Problem:
    """Return Figure 2, bottom, with the appendix's deployment phase.

    The paper does not specify the payoffs `good` and `bad`.
    """
    return generate.simulation(
        2, 2, 2, test_probability=0.8, redeploy_probability=0.8, good=good, bad=bad
    )


def detection(rounds: int = 2) -> Problem:
    """Return Figure 3, right: ships of two and three cells on a 4-by-4 board.

    A ship may occupy any path of cells.
    """
    ships = [("line", 2, 1.0), ("line", 3, 1.0)]
    return generate.detection(generate.Grid(4, 4), rounds, subgroups=ships)


def polynomial() -> Problem:
    """Return the appendix's 2x²y - 3xyz on the unit cube. The optimum is 2."""
    return from_polynomial("2*x^2*y - 3*x*y*z")


def bad_for_all(epsilon: float = 0.1, k: int = 10) -> Problem:
    """Return the appendix's Example 1: (xᵏ - ε)² / ε, whose optimum is at x = 1.

    From an initial point below ε^(1/k), the paper's methods converge towards the local optimum at x
    = 0. An initial point above that threshold avoids it, as some of the default seeds do.
    """
    epsilon = validation.validate_number("epsilon", epsilon, 1e-50)
    k = validation.validate_integer("k", k, 1, 4999)
    return from_polynomial(f"(x^{k} - {epsilon!r})^2 / {epsilon!r}")


def bad_for_gradient_descent() -> Problem:
    """Return the appendix's Example 2: gradient methods stop at x = 1/2; 0 and 1 are optimal."""
    return from_polynomial("(3/16)^2 * (x - 1/4)^2 * (x - 3/4)^2")


def bad_for_regret_matching() -> Problem:
    """Return the appendix's Example 3: 16x²(1 - x)². Regret matching gets stuck at a minimum."""
    return from_polynomial("16 * x^2 * (1 - x)^2")
