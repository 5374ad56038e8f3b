"""A save replaces its target atomically, and a killed save leaves no temporary file."""

import fcntl
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import irrs
from irrs._runtime.atomic_write import check_writable, write_text

# The kernel kills the process in the write that exceeds the file size limit.
KILLED_SAVE_SCRIPT = """
import resource, signal, sys, irrs
problem = irrs.build(irrs.decision("I", {f"action {k}": k for k in range(300)}))
source = irrs.solve(problem) if sys.argv[1].endswith(".csv") else problem
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
source.save(sys.argv[1])
"""


def list_file_names(directory: Path) -> list[str]:
    return [path.name for path in directory.iterdir()]


@pytest.mark.skipif(sys.platform != "linux", reason="needs O_TMPFILE")
@pytest.mark.parametrize("name", ["problem.efg", "strategy.csv"])
def test_killed_save_leaves_only_the_old_file(tmp_path: Path, name: str) -> None:
    (tmp_path / name).write_text("old")
    process = subprocess.run([sys.executable, "-B", "-c", KILLED_SAVE_SCRIPT, name], cwd=tmp_path)
    assert process.returncode == -signal.SIGXFSZ
    assert list_file_names(tmp_path) == [name]
    assert (tmp_path / name).read_text() == "old"


def test_next_save_removes_a_stale_staging_file(tmp_path: Path) -> None:
    (tmp_path / ".a.efg.partial").write_text("stale")
    irrs.build(7).save(tmp_path / "a.efg")
    assert list_file_names(tmp_path) == ["a.efg"]
    assert irrs.load(tmp_path / "a.efg").value([]) == 7


def test_save_waits_for_a_locked_staging_file(tmp_path: Path) -> None:
    with ThreadPoolExecutor(1) as pool, (tmp_path / ".a.partial").open("w") as staging_file:
        fcntl.flock(staging_file, fcntl.LOCK_EX)
        future = pool.submit(write_text, tmp_path / "a", "second")
        with pytest.raises(TimeoutError):
            future.result(timeout=0.1)
        (tmp_path / ".a.partial").rename(tmp_path / "a")
    future.result()
    assert (list_file_names(tmp_path), (tmp_path / "a").read_text()) == (["a"], "second")


def test_concurrent_saves_leave_one_complete_file(tmp_path: Path) -> None:
    texts = [str(k) * 10_000 for k in range(20)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write_text, [tmp_path / "a"] * len(texts), texts))
    assert list_file_names(tmp_path) == ["a"]
    assert (tmp_path / "a").read_text() in texts


def test_check_writable_creates_nothing_and_names_the_path(tmp_path: Path) -> None:
    check_writable(tmp_path / ("é" * 120))
    assert not list_file_names(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"No such file or directory: '.*absent/a'"):
        check_writable(tmp_path / "absent" / "a")
