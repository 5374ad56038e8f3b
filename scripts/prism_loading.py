"""Measures `irrs.load` against Storm's construction of the same PRISM model.

Usage: prism_loading.py [MODEL OBJECTIVE CONSTANTS]...

Without arguments the models are generated grids and queues. Each time is the minimum CPU time of
three runs, which alternate between the two tools. Storm parses the file and builds the model for
the property with its default options, so it builds no names for states, actions or observations.
"""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import batched
from pathlib import Path

import stormpy

import irrs

RUN_COUNT = 3
GRID = """
const int N;
formula risk = 0.0005 * mod(7*x*x + 13*y + 3*x*y, 11);
formula is_active = !failed & !(x=N & y=N);
formula east = min(x+1, N); formula west = max(x-1, 0);
formula north = min(y+1, N); formula south = max(y-1, 0);
module grid
  x : [0..N]; y : [0..N]; failed : bool;
  [e] is_active -> 0.8-risk:(x'=east) + 0.1:(y'=south) + 0.1:(y'=north) + risk:(failed'=true);
  [n] is_active -> 0.8-risk:(y'=north) + 0.1:(x'=east) + 0.1:(x'=west) + risk:(failed'=true);
  [w] is_active -> 0.8-risk:(x'=west) + 0.1:(y'=north) + 0.1:(y'=south) + risk:(failed'=true);
  [s] is_active -> 0.8-risk:(y'=south) + 0.1:(x'=west) + 0.1:(x'=east) + risk:(failed'=true);
endmodule
label "goal" = x=N & y=N & !failed;
"""
QUEUES = """pomdp
const int N;
observable "a_full" = a=N; observable "b_full" = b=N; observable "c_full" = c=N;
module first
  a : [0..N] init 1;
  [serve_a] true -> 0.9:(a'=max(a-1, 0)) + 0.1:true;
  [serve_b] true -> 0.2:(a'=min(a+1, N)) + 0.8:true;
  [serve_c] true -> 0.2:(a'=min(a+1, N)) + 0.8:true;
endmodule
module second = first [a=b, serve_a=serve_b, serve_b=serve_a] endmodule
module third = first [a=c, serve_a=serve_c, serve_c=serve_a] endmodule
rewards "waiting" true : a + b + c; endrewards
"""


@dataclass(frozen=True)
class Case:
    path: Path
    objective: str
    constants: str


@dataclass(frozen=True)
class TimedBuild:
    seconds: float
    model: object


def generate_cases(directory: Path) -> Iterator[Case]:
    (grid := directory / "grid.prism").write_text("mdp" + GRID)
    (queues := directory / "queues.prism").write_text(QUEUES)
    for size in 165, 720:
        yield Case(grid, 'Pmax=? [F "goal"]', f"N={size}")
    for size in 37, 98:
        yield Case(queues, "Rmin=? [F a+b+c=0]", f"N={size}")


def build_with_storm(case: Case) -> object:
    program = stormpy.parse_prism_program(str(case.path))
    properties = [stormpy.parse_property(case.objective, program)]
    program, properties = stormpy.instantiate_constants(program, case.constants, properties)
    return stormpy.build_model(program, properties)


def load_with_irrs(case: Case) -> object:
    return irrs.load(case.path, objective=case.objective, constants=case.constants)


def time_build(build: Callable[[Case], object], case: Case) -> TimedBuild:
    start = time.process_time()
    result = build(case)
    return TimedBuild(time.process_time() - start, result)


def measure_case(case: Case) -> str:
    irrs_seconds, storm_seconds, state_count = [], [], 0
    for _ in range(RUN_COUNT):
        irrs_seconds.append(time_build(load_with_irrs, case).seconds)
        storm_build = time_build(build_with_storm, case)
        storm_seconds.append(storm_build.seconds)
        state_count = getattr(storm_build.model, "nr_states", 0)
    min_irrs_seconds, min_storm_seconds = min(irrs_seconds), min(storm_seconds)
    ratio = min_irrs_seconds / min_storm_seconds
    cells = f"{state_count:,} | {min_irrs_seconds:.2f} s | {min_storm_seconds:.2f} s | {ratio:.2f}"
    return f"| {case.path.stem}, {case.constants} | {cells} |"


def main(arguments: list[str]) -> None:
    with tempfile.TemporaryDirectory() as directory:
        cases = [
            Case(Path(path), *options) for path, *options in batched(arguments, 3, strict=True)
        ]
        for case in cases or generate_cases(Path(directory)):
            print(measure_case(case), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
