"""Global optimisation with Gurobi or SCIP, each of which runs in a child process.

Input: a problem, which is converted to the paper's bilinear program. Output: the solver's strategy,
upper bound and status.
"""
