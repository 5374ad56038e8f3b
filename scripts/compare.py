"""Runs the quick benchmarks on a base commit and on this tree, and fails on a regression.

The runs of the two builds are interleaved, and the minimum time of each benchmark is compared, so
that transient load on the machine biases neither build.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ROUND_COUNT = 3
MAX_TIME_RATIO = 1.3


def install_commit(commit: str, directory: Path) -> Path:
    """Build `commit` under `directory`, and return the directory to import it from."""
    source_directory = directory / "source"
    site_directory = directory / "site"
    source_directory.mkdir()
    archive = subprocess.run(
        ["git", "archive", commit], cwd=ROOT, check=True, stdout=subprocess.PIPE
    )
    subprocess.run(["tar", "-xm", "-C", source_directory], input=archive.stdout, check=True)
    command = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation"]
    environment = os.environ | {"CARGO_TARGET_DIR": str(ROOT / "target" / "base")}
    subprocess.run(
        [*command, "--target", site_directory, source_directory], env=environment, check=True
    )
    return site_directory


def run_benchmarks(site_directory: Path, output_path: Path) -> dict[str, float]:
    """Return the minimum seconds of each benchmark of this tree, run on `site_directory`'s build.

    A benchmark that fails is omitted.
    """
    command = [sys.executable, "-m", "pytest", "benches", "-m", "not full", "-q"]
    command += ["--continue-on-collection-errors", "--benchmark-quiet"]
    command += ["--benchmark-max-time=0.3", "--benchmark-min-rounds=3"]
    command += [f"--benchmark-json={output_path}"]
    process = subprocess.run(
        command, cwd=ROOT, env=os.environ | {"PYTHONPATH": str(site_directory)}
    )
    if site_directory.is_relative_to(ROOT):
        process.check_returncode()
    return {
        benchmark["name"]: benchmark["stats"]["min"]
        for benchmark in json.loads(output_path.read_text())["benchmarks"]
    }


def main(commit: str) -> int:
    base_seconds: dict[str, float] = {}
    head_seconds: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as directory:
        builds = [
            (install_commit(commit, Path(directory)), base_seconds),
            (ROOT / "python", head_seconds),
        ]
        for site_directory, min_seconds in builds * ROUND_COUNT:
            for name, seconds in run_benchmarks(
                site_directory, Path(directory, "times.json")
            ).items():
                min_seconds[name] = min(seconds, min_seconds.get(name, math.inf))
    ratios = {
        name: head_seconds[name] / base_seconds[name]
        for name in head_seconds
        if name in base_seconds
    }
    if not ratios:
        sys.exit(f"{commit} can run none of this tree's benchmarks")
    for name, ratio in ratios.items():
        marker = "  SLOWER" if ratio > MAX_TIME_RATIO else ""
        times = f"{base_seconds[name] * 1e3:10.3f} ms{head_seconds[name] * 1e3:10.3f} ms"
        print(f"{name:<40}{times}{ratio:7.2f}x{marker}")
    return int(max(ratios.values()) > MAX_TIME_RATIO)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
