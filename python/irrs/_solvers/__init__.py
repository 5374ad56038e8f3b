"""Solver drivers: each calls the core or an external solver, or explains a solver's status.

Input: a `ProblemData` and validated options. Output: the raw results and diagnostic messages from
which `irrs._api` builds its answers.
"""
