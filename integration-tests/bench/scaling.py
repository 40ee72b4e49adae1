#!/usr/bin/env python3
"""Measure how Tidewheel's cost follows cores, executors, input, state and skew: `scaling.py BINARY FOLDER [CHECK...]`.

FOLDER is the benchmark's. The variable RUNS sets how many runs a median is taken of.
Each line gives a figure and its bound; it exits 1 if one is out of bounds.
"""

import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from engines import HERE, Result, median_of, tidewheel
from run import ensure_data

BINARY, FOLDER = (Path(argument).resolve() for argument in sys.argv[1:3])
EXTRA = FOLDER / "scaling"
RUNS = int(os.environ.get("RUNS", "3"))
EVENT = "id, '2024-03-01 12:00:00+00'::TIMESTAMPTZ AS ts, 'user-' || id AS user_id, 1::BIGINT AS amount"

Figure = tuple[str, bool]
"""What was measured, and whether that is within its bound."""


def job(name: str, *changes: tuple[str, str]) -> str:
    text = (HERE / "jobs" / f"{name}.toml").read_text()
    for old, new in changes:
        assert old in text, old
        text = text.replace(old, new)
    return text


def install(text: str) -> list[str]:
    """Write a job with no checkpoint yet, and give the command that runs it."""
    shutil.rmtree(FOLDER / "work", ignore_errors=True)
    (FOLDER / "scaling.toml").write_text(text)
    return [str(BINARY), "run", "scaling.toml"]


def run(text: str, *flags: str, before: tuple[str, ...] = (), runs: int = RUNS) -> Result:
    return median_of([tidewheel([*before, *install(text), *flags], FOLDER) for _ in range(runs)])


def duckdb(statements: list[str]) -> None:
    """In a process of its own: a child's peak memory starts from its parent's."""
    script = "import duckdb, sys; duckdb.execute(sys.stdin.read())"
    subprocess.run(
        [sys.executable, "-c", script], input=";".join(statements), text=True, check=True, stdout=subprocess.DEVNULL
    )


def fresh(name: str) -> Path:
    shutil.rmtree(EXTRA, ignore_errors=True)
    (EXTRA / name).mkdir(parents=True)
    return EXTRA / name


def cores() -> Iterator[Figure]:
    first, second = map(str, sorted(os.sched_getaffinity(0))[:2])
    for name in ("words", "ads", "keys", "sessions", "dedup", "join"):
        one = run(job(name), before=("taskset", "-c", first))
        two = run(job(name), before=("taskset", "-c", f"{first},{second}"))
        gain = one.seconds / two.seconds
        yield f"{name}: 2 cores are {gain:.2f} times as fast as 1 (at least 1.7)", gain >= 1.7
        share = two.seconds / run(job(name), "--executors", "2", before=("taskset", "-c", f"{first},{second}")).seconds
        yield f"{name}: two executor processes reach {share:.0%} of one process's speed (at least 70%)", share >= 0.7


def longer_input() -> Iterator[Figure]:
    """The same lines on ten days in a row, so that batches, windows and state all keep their size."""
    lines = fresh("lines")
    for day in range(10):
        for source in sorted((FOLDER / "data/lines").iterdir()):
            text = source.read_bytes().replace(b"2024-03-01", f"2024-03-{day + 1:02}".encode())
            (lines / f"{day}-{source.name}").write_bytes(text)
    os.sync()
    ratio = run(job("words", ("data/lines", str(lines))), runs=1).seconds / run(job("words")).seconds
    yield f"words: ten times the input takes {ratio:.1f} times as long (at most 11)", ratio <= 11


def one_file() -> Iterator[Figure]:
    whole = fresh("ads") / "all.json"
    with whole.open("wb") as target:
        for source in sorted((FOLDER / "data/ads").iterdir()):
            with source.open("rb") as part:
                shutil.copyfileobj(part, target)
    os.sync()
    result = run(job("ads", ("data/ads", str(whole.parent))), runs=1)
    size = whole.stat().st_size / 1e9
    yield f"ads: one {size:.1f} GB file in one batch takes {result.peak_mb:.0f} MB (at most 400)", result.peak_mb <= 400


def large_state() -> Iterator[Figure]:
    events = fresh("events")
    ids = "SELECT (hash(i + {} * 100) % 10000000)::BIGINT AS id FROM range(100) t(i)"
    duckdb([f"COPY (SELECT {EVENT} FROM ({ids.format(n)})) TO '{events}/{n:03}.parquet'" for n in range(300)])
    totals = job(
        "keys",
        ("data/events", str(events)),
        ("window.start, ", ""),
        ("window(ts, '20 minutes', '10 minutes'), ", ""),
        ('"append"', '"update"'),
        ('"parquet", path = "work/keys/out"', '"noop"'),
    )
    over_none = run(totals)
    duckdb([f"COPY (SELECT {EVENT} FROM range(10000000) t(id)) TO '{events}/first.parquet'"])
    os.utime(events / "first.parquet", (time.time() - 3600,) * 2)
    os.sync()
    over_many = run(totals, runs=1)
    figures = f"{over_many.median_ms:.2f} ms over 10M keys and {over_none.median_ms:.2f} ms over none"
    yield f"a 100-row batch takes {figures} (at most twice)", over_many.median_ms <= 2 * over_none.median_ms


def hot_key() -> Iterator[Figure]:
    events, sources = fresh("events"), sorted((FOLDER / "data/events").iterdir())
    hot = "CASE WHEN hash(id) % 2 = 0 THEN 'user-0' ELSE user_id END AS user_id"
    duckdb([f"COPY (SELECT * REPLACE ({hot}) FROM '{source}') TO '{events / source.name}'" for source in sources])
    os.sync()
    ratio = run(job("keys", ("data/events", str(events)))).seconds / run(job("keys")).seconds
    yield f"keys: with half the rows on one key it takes {ratio:.2f} times as long (at most 1.5)", ratio <= 1.5


def cpu_seconds(process: int) -> float:
    return sum(int(task.read_text().split()[0]) for task in Path(f"/proc/{process}/task").glob("*/schedstat")) / 1e9


def start_and_idle() -> Iterator[Figure]:
    ticks = fresh("ticks")
    shutil.copy(FOLDER / "data/ticks/000.txt", ticks)
    printing = job(
        "latency",
        ("data/ticks", str(ticks)),
        ('"append"', '"update"'),
        ('trigger = "available_now"\n', ""),
        ('"parquet", path = "work/latency/out"', '"console"'),
    )
    waits, idle = [], 0.0
    for attempt in range(11):
        command, started = install(printing), time.monotonic()
        with subprocess.Popen(command, cwd=FOLDER, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
            assert process.stdout and process.stdout.readline(), "no result was printed"
            waits.append((time.monotonic() - started) * 1000)
            if attempt == 0:
                time.sleep(3)
                before = cpu_seconds(process.pid)
                time.sleep(5)
                idle = (cpu_seconds(process.pid) - before) / 5
            process.terminate()
    wait = statistics.median(waits)
    yield f"the first result comes {wait:.0f} ms after the start (under 100)", wait < 100
    yield f"an idle query uses {idle:.2%} of a core (under 1%)", idle < 0.01


def unit_costs() -> Iterator[Figure]:
    """What docs/performance.md scales up to a large cluster. These have no bound."""
    quiet = job("latency", ('"parquet", path = "work/latency/out"', '"noop"'))
    times = {count: run(quiet, "--executors", str(count)).median_ms for count in (1, 2, 4, 8)}
    yield "a 100-row batch takes " + ", ".join(f"{ms:.2f} ms on {count} executors" for count, ms in times.items()), True
    one, many = (run(quiet, "--conf", f"spark.sql.shuffle.partitions={count}").median_ms for count in (1, 200))
    yield f"a partition adds {(many - one) / 199 * 1000:.0f} µs to a batch", True


CHECKS: list[Callable[[], Iterator[Figure]]] = [
    cores,
    longer_input,
    one_file,
    large_state,
    hot_key,
    start_and_idle,
    unit_costs,
]

if __name__ == "__main__":
    ensure_data(FOLDER)
    missed = 0
    for check in CHECKS:
        if check.__name__ in sys.argv[3:] or not sys.argv[3:]:
            for figure, within in check():
                print(figure if within else f"MISSED {figure}", flush=True)
                missed += not within
    shutil.rmtree(EXTRA, ignore_errors=True)
    sys.exit(1 if missed else 0)
