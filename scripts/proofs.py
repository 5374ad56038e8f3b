"""Measures the global search on the problems of docs/results.md that are outside the suite.

Usage: proofs.py DECTIGER, which is the file dectiger.dpomdp of the MADP toolbox.
"""

import statistics
import sys
import time

import irrs

# A problem's variables lie in [0, 1], and these expressions map them to [-2, 2].
X = "(4*x - 2)"
Y = "(4*y - 2)"


def build_motzkin() -> str:
    """Return the negated Motzkin polynomial. The optimum is 0."""
    return f"-({X}^4 * {Y}^2 + {X}^2 * {Y}^4 - 3 * {X}^2 * {Y}^2 + 1)"


def build_goldstein_price() -> str:
    """Return the negated Goldstein-Price function. The optimum is -3."""
    quadratic_1 = f"19 - 14*{X} + 3*{X}^2 - 14*{Y} + 6*{X}*{Y} + 3*{Y}^2"
    quadratic_2 = f"18 - 32*{X} + 12*{X}^2 + 48*{Y} - 36*{X}*{Y} + 27*{Y}^2"
    return (
        f"-(1 + ({X} + {Y} + 1)^2 * ({quadratic_1})) * (30 + (2*{X} - 3*{Y})^2 * ({quadratic_2}))"
    )


def time_scip_on_motzkin() -> float:
    """Return SCIP's seconds on the explicit polynomial, which is faster than the paper's model."""
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    x, y = (model.addVar(lb=-2, ub=2) for _ in range(2))
    epigraph_variable = model.addVar(lb=None)
    model.addCons(epigraph_variable >= x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2 + 1)
    model.setObjective(epigraph_variable)
    model.setParams({"limits/absgap": 1e-6, "limits/time": 60})
    model.optimize()
    return float(model.getSolvingTime())


def measure_proof(name: str, problem: irrs.Problem) -> None:
    start = time.perf_counter()
    proof = irrs.solve_global(problem)
    print(f"{name}: {time.perf_counter() - start:.3f} s, {proof}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(f"SCIP on Motzkin: {statistics.median(time_scip_on_motzkin() for _ in range(3)):.3f} s")
    measure_proof("motzkin", irrs.from_polynomial(build_motzkin()))
    measure_proof("goldstein_price", irrs.from_polynomial(build_goldstein_price()))
    measure_proof("tiny_bridge_2p", irrs.from_openspiel("tiny_bridge_2p"))
    for horizon in 5, 6:
        tiger = irrs.load(sys.argv[1], horizon=horizon, memory="all", discount=1)
        measure_proof(f"Dec-Tiger, horizon {horizon}", tiger)
