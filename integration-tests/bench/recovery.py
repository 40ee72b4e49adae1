#!/usr/bin/env python3
"""Measure failover, and what age costs a query: `recovery.py BINARY [KEYS [YOUNG OLD]]`.

Each line gives a figure and its bound; it exits 1 if one is out of bounds. It needs only Python.
"""

import json
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

BINARY = str(Path(sys.argv[1]).resolve())
KEYS, YOUNG, OLD = [*map(int, sys.argv[2:]), *[1_000_000, 2_000, 20_000][len(sys.argv) - 2 :]]
KILLS = 5
PATIENCE_SECONDS = 600

HEAD = """name = "recovery"
checkpoint = "checkpoint"
[sources.ticks]
format = "rate-micro-batch"
options = { rowsPerBatch = 100 }
"""
MANY_KEYS = f"""{HEAD}
[sources.keys]
format = "text"
path = "keys"
[[queries]]
name = "counts"
sql = '''SELECT k, count(*) AS n FROM (SELECT value AS k FROM keys UNION ALL
         SELECT 'key-' || (value * 7919 % {KEYS}) FROM ticks) GROUP BY k'''
output_mode = "update"
sink = {{ format = "noop" }}
"""
LEVEL_STATE = f"""{HEAD}watermark = {{ column = "timestamp", delay = "10 seconds" }}
[[queries]]
name = "windows"
sql = "SELECT window, value % 1000 AS k, count(*) AS n FROM ticks GROUP BY window(timestamp, '1 minute'), value % 1000"
sink = {{ format = "noop" }}
"""


def free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


class Bench:
    """A job in a folder, the processes that run it, and its latest progress report."""

    def __init__(self, folder: Path, job: str, clustered: bool) -> None:
        self.folder = folder
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.commands = {"run": ["run", "job.toml", "--progress", "progress"]}
        self.last: dict[str, Any] = {"batchId": -1}
        (folder / "job.toml").write_text(job)
        (folder / "progress").touch()
        if clustered:
            addresses = {number: free_address() for number in (1, 2, 3)}
            peers = ",".join(f"{number}={address}" for number, address in addresses.items())
            self.master = ["--master", ",".join(addresses.values())]
            self.commands = {}
            for number, address in addresses.items():
                driver = ["--id", str(number), "--listen", address, "--peers", peers, "--data-dir", f"data/{number}"]
                self.commands[f"driver-{number}"] = ["driver", *driver]
                self.commands[f"executor-{number}"] = ["executor", "--listen", free_address(), *self.master]
            self.commands["submit"] = ["submit", "job.toml", "--wait", "--progress", "progress", *self.master]

    def start(self, *names: str) -> None:
        with (self.folder / "log").open("ab") as log:
            for name in names:
                command = [BINARY, *self.commands[name]]
                self.processes[name] = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)

    def kill(self, *names: str) -> None:
        for name in names:
            self.processes[name].kill()
        for name in names:
            self.processes.pop(name).wait()

    def wait(self, is_done: Callable[[], bool], pause: float = 0.002) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not is_done():
            if time.monotonic() > deadline or any(child.poll() is not None for child in self.processes.values()):
                raise SystemExit(f"the job stopped or stalled:\n{(self.folder / 'log').read_text()[-3000:]}")
            time.sleep(pause)
            with (self.folder / "progress").open("rb") as progress:
                progress.seek(max(0, progress.seek(0, os.SEEK_END) - 16_384))
                for line in progress.read().split(b"\n")[-2:-1]:
                    self.last = json.loads(line)

    def planned_at(self) -> float:
        return datetime.fromisoformat(self.last["timestamp"]).timestamp() if "timestamp" in self.last else 0.0

    def run_to(self, batch: int) -> None:
        self.wait(lambda: self.last["batchId"] >= batch, 0.02)

    def seconds_to_commit(self, since: float) -> float:
        """Until a batch that was planned after `since` is reported. The replay of the one before comes first."""
        self.wait(lambda: self.planned_at() > since)
        return time.time() - since

    def overview(self) -> dict[str, Any]:
        return dict(json.loads(subprocess.check_output([BINARY, "status", "--json", *self.master])))

    def is_whole(self) -> bool:
        overview = self.overview()
        busy = [executor for executor in overview["executors"] if executor["partitions"]]
        return len(busy) == 3 and all(driver["role"] != "unreachable" for driver in overview["drivers"])

    def disk_bytes(self) -> int:
        total = 0
        for folder, _, names in (entry for top in ("checkpoint", "data") for entry in os.walk(self.folder / top)):
            for name in names:
                with suppress(FileNotFoundError):
                    total += os.stat(os.path.join(folder, name)).st_size
        return total


@contextmanager
def running(job: str, clustered: bool) -> Iterator[Bench]:
    with ExitStack() as stack:
        bench = Bench(Path(stack.enter_context(tempfile.TemporaryDirectory())), job, clustered)
        stack.callback(lambda: bench.kill(*bench.processes))
        if job == MANY_KEYS:
            (bench.folder / "keys").mkdir()
            (bench.folder / "keys" / "all.txt").write_text("".join(f"key-{key}\n" for key in range(KEYS)))
        bench.start(*bench.commands)
        yield bench


def failover() -> Iterator[tuple[str, bool]]:
    with running(MANY_KEYS, clustered=True) as bench:
        bench.run_to(0)
        for victim in ("the leader", "an executor"):
            times = []
            for turn in range(KILLS):
                bench.wait(bench.is_whole, 0.2)
                bench.run_to(bench.last["batchId"] + 50)
                assert bench.last["stateOperators"][0]["numRowsTotal"] == KEYS, bench.last
                name = f"driver-{bench.overview()['leader']}" if victim == "the leader" else f"executor-{turn % 3 + 1}"
                bench.kill(name)
                times.append(bench.seconds_to_commit(time.time()))
                bench.start(name)
            figures = f"median {statistics.median(times):.2f} s, worst {max(times):.2f} s of {KILLS}"
            yield f"death of {victim} to the next commit, {KEYS:,} keys: {figures} (under 3 s)", max(times) < 3


@dataclass
class Costs:
    disk_mb: float
    batch_ms: float
    restart_ms: float


def costs_at(bench: Bench, age: int) -> Costs:
    """The log grows and is compacted in turn, so each figure is taken over a stretch of batches."""
    bench.run_to(age - YOUNG // 2)
    first, started, sizes = bench.last["batchId"], bench.planned_at(), [0]

    def sample() -> bool:
        sizes.append(bench.disk_bytes())
        return bool(bench.last["batchId"] >= age)

    bench.wait(sample, 0.02)
    batch_ms = (bench.planned_at() - started) * 1000 / (bench.last["batchId"] - first)
    restarts, servers = [], [name for name in bench.commands if name != "submit"]
    for _ in range(2 * KILLS + 1):
        bench.kill(*servers)
        since = time.time()
        bench.start(*servers)
        restarts.append(bench.seconds_to_commit(since) * 1000)
        bench.run_to(bench.last["batchId"] + YOUNG // 40)
    return Costs(max(sizes) / 1e6, batch_ms, statistics.median(restarts))


def ageing(clustered: bool) -> Iterator[tuple[str, bool]]:
    with running(LEVEL_STATE, clustered) as bench:
        young, old = costs_at(bench, YOUNG), costs_at(bench, OLD)
    for what, unit, before, after in (
        ("most disk in use", "MB", young.disk_mb, old.disk_mb),
        ("time for a batch", "ms", young.batch_ms, old.batch_ms),
        ("restart after kill -9", "ms", young.restart_ms, old.restart_ms),
    ):
        figures = f"{before:.1f} {unit} at {YOUNG:,} batches, {after:.1f} {unit} at {OLD:,}: {after / before:.2f}x"
        yield f"{'cluster' if clustered else 'run'}, {what}: {figures} (at most 1.5x)", after <= 1.5 * before


def main() -> int:
    within = []
    for check in (failover(), ageing(clustered=False), ageing(clustered=True)):
        for figure, is_within in check:
            print("ok  " if is_within else "MISS", figure, flush=True)
            within.append(is_within)
    return 0 if all(within) else 1


if __name__ == "__main__":
    sys.exit(main())
