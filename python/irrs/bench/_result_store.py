"""The output directory of an experiment. docs/contributing/layouts.md describes its files.

Job files are the primary data, and each is written once and atomically. All other files derive from
them and the manifest, so killing the process at any time loses only the running jobs.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from irrs._runtime import atomic_write
from irrs._runtime.errors import InputError

if TYPE_CHECKING:
    import polars as pl

FORMAT_VERSION = 3
MANIFEST_FILENAME = "experiment.json"
DERIVED_FILENAMES = ("runs.parquet", "report.html", "tables", "plots")


class ResultStore:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self._metadata_cache: dict[str, dict[str, Any]] = {}

    @contextmanager
    def acquire_lock(self) -> Iterator[None]:
        """Hold an exclusive lock on the directory. The OS releases the lock if the process dies."""
        from filelock import FileLock, Timeout

        if self.directory.exists() and not self.directory.is_dir():
            raise InputError(
                "the output path is a file, not a directory", location=str(self.directory)
            )
        if (self.directory / MANIFEST_FILENAME).exists():
            self.read_manifest()
        elif conflicting_names := [
            name for name in DERIVED_FILENAMES if (self.directory / name).exists()
        ]:
            raise InputError(
                f"the directory contains {conflicting_names[0]}, which was not written by irrs; "
                "choose another directory",
                location=str(self.directory),
            )
        (self.directory / "traces").mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.directory / ".lock").acquire(blocking=False)
        except Timeout:
            raise InputError(
                "another process is using this directory", location=str(self.directory)
            ) from None
        with lock:
            for staging_path in self.directory.glob(f"traces/.*{atomic_write.STAGING_SUFFIX}"):
                staging_path.unlink()
            yield

    def read_manifest(self) -> dict[str, Any]:
        path = self.directory / MANIFEST_FILENAME
        try:
            manifest: dict[str, Any] = json.loads(path.read_bytes())
            is_newer_format = manifest["format"] > FORMAT_VERSION
            if not is_newer_format:
                # The lookups raise KeyError or TypeError if a required key is missing.
                _ = (
                    manifest["settings"]["methods"],
                    [(job["key"], job["instance"], job["group"]) for job in manifest["jobs"]],
                )
        except OSError as error:
            raise InputError(
                f"the directory contains no results ({MANIFEST_FILENAME}: {error.strerror})",
                location=str(self.directory),
            ) from None
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            raise InputError(
                f"the manifest is corrupt or was not written by irrs ({error!r})",
                location=str(path),
            ) from None
        if is_newer_format:
            raise InputError(
                f"unsupported format version {manifest['format']}; upgrade irrs", location=str(path)
            )
        return manifest

    def save_manifest(self, settings: dict[str, Any], jobs: list[dict[str, Any]]) -> None:
        manifest = {"format": FORMAT_VERSION, "settings": settings, "jobs": jobs}
        atomic_write.write_text(self.directory / MANIFEST_FILENAME, json.dumps(manifest, indent=1))

    def _get_job_path(self, key: str) -> Path:
        return self.directory / "traces" / f"{key}.parquet"

    def save_job(self, key: str, content: bytes) -> None:
        with atomic_write.open_atomically(self._get_job_path(key)) as file:
            file.write(content)

    def save_runs(self, runs: pl.DataFrame) -> None:
        with atomic_write.open_atomically(self.directory / "runs.parquet") as file:
            runs.write_parquet(file)

    def read_job_metadata(self, key: str) -> dict[str, Any] | None:
        """Return the metadata of job `key`, or None if its file is missing or corrupt."""
        import polars as pl

        if key not in self._metadata_cache:
            try:
                with self._get_job_path(key).open("rb") as file:
                    self._metadata_cache[key] = json.loads(pl.read_parquet_metadata(file)["irrs"])
            except OSError, KeyError, ValueError, pl.exceptions.PolarsError:
                return None
        return self._metadata_cache[key]

    def read_trace(self, key: str) -> pl.DataFrame:
        import polars as pl

        try:
            return pl.read_parquet(self._get_job_path(key).read_bytes())
        except pl.exceptions.PolarsError:
            raise InputError(
                "the job file is corrupt; delete it and run again",
                location=str(self._get_job_path(key)),
            ) from None
