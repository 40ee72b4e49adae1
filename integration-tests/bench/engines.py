"""Run one benchmark job on one engine, in the folder that holds `data/`."""

import json
import shutil
import statistics
import sys
from dataclasses import dataclass
from pathlib import Path

from measure import measure

HERE = Path(__file__).resolve().parent


@dataclass
class Result:
    seconds: float
    peak_mb: float
    batch_ms: list[float]
    """The time of each batch that had input."""

    @property
    def median_ms(self) -> float:
        return statistics.median(self.batch_ms)

    @property
    def p99_ms(self) -> float:
        return sorted(self.batch_ms)[len(self.batch_ms) * 99 // 100]


def median_of(results: list[Result]) -> Result:
    """The run of median time, with the highest peak of any."""
    middle = sorted(results, key=lambda result: result.seconds)[len(results) // 2]
    return Result(middle.seconds, max(result.peak_mb for result in results), middle.batch_ms)


def prepare(folder: Path, job: str) -> None:
    """Put a job's file in place, with no checkpoint or output."""
    shutil.rmtree(folder / "work", ignore_errors=True)
    shutil.copy(HERE / "jobs" / f"{job}.toml", folder)


def tidewheel(command: list[str], folder: Path) -> Result:
    """Time a whole `run` command, from its start to its exit."""
    progress = folder / "progress.json"
    progress.unlink(missing_ok=True)
    run = measure([*command, "--progress", str(progress)], folder)
    batches = [json.loads(line) for line in progress.read_text().splitlines()]
    times = [batch["durationUs"]["triggerExecution"] / 1000 for batch in batches if batch["numInputRows"]]
    return Result(run.seconds, run.peak_mb, times)


def peer(engine: str, job: str, folder: Path, flink_python: Path | None) -> dict:
    """Run a peer, which times itself from the start of its query. Its output is kept beside its result."""
    kept = folder / "peers" / engine / job
    shutil.rmtree(kept, ignore_errors=True)
    kept.mkdir(parents=True)
    prepare(folder, job)
    if engine == "spark":
        command = [sys.executable, str(HERE.parent / "conformance" / "sparkjob.py"), f"{job}.toml"]
    else:
        command = [str(flink_python) if engine == "flink" else sys.executable, str(HERE / "peers.py"), engine, job]
    run = measure(command, folder)
    if engine == "spark":
        shutil.move(folder / "work" / job / "out", kept / "out")
    report = json.loads(run.stdout.splitlines()[-1]) | {"peak_mb": run.peak_mb}
    (kept / "result.json").write_text(json.dumps(report))
    return report


def peer_result(engine: str, job: str, folder: Path, flink_python: Path | None, reuse: bool) -> Result:
    saved = folder / "peers" / engine / job / "result.json"
    report = json.loads(saved.read_text()) if reuse and saved.exists() else peer(engine, job, folder, flink_python)
    return Result(report["seconds"], report["peak_mb"], [ms for rows, ms in report.get("rows_and_ms", []) if rows])
