#!/usr/bin/env python3
"""Run the benchmark on Tidewheel and its peers, check the rows against Spark's, and print a table.

It exits 1 if the rows differ or a target is missed.
"""

import argparse
import statistics
import subprocess
import sys
from pathlib import Path

from chart import chart
from engines import HERE, Result, median_of, peer_result, prepare, tidewheel
from peers import DUCKDB, FLINK

# job: (the least speed against Spark, the most memory in MB)
TARGETS = {
    "words": (10, 500),
    "ads": (10, 400),
    "keys": (10, 1400),
    "sessions": (10, 1600),
    "dedup": (10, 1000),
    "join": (10, 1000),
    "latency": (50, 150),
}
MEAN_TARGET = 20


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="a release build of tidewheel")
    parser.add_argument("folder", type=Path, help="where the data (2.6 GB) and the results are kept")
    parser.add_argument("--jobs", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--runs", type=int, default=3, help="how often Tidewheel runs each job; the median counts")
    parser.add_argument(
        "--flink-python", type=Path, help="a Python that has apache-flink; without it Flink is left out"
    )
    parser.add_argument("--reuse-peers", action="store_true", help="take peers' results from their last run in FOLDER")
    return parser.parse_args()


def ensure_data(folder: Path) -> None:
    if not (folder / "data" / "ticks" / "299.txt").exists():
        subprocess.run([sys.executable, HERE / "generate.py", folder / "data"], check=True)


def run_job(job: str, options: argparse.Namespace) -> tuple[dict[str, Result], int]:
    """Each engine's result, and the number of rows that Tidewheel and Spark agree on."""
    folder = options.folder.resolve()
    peers = [
        "spark",
        *(["flink"] if job in FLINK and options.flink_python else []),
        *(["duckdb"] if job in DUCKDB else []),
    ]
    results = {engine: peer_result(engine, job, folder, options.flink_python, options.reuse_peers) for engine in peers}
    runs = []
    for _ in range(options.runs):
        prepare(folder, job)
        runs.append(tidewheel([str(options.binary.resolve()), "run", f"{job}.toml"], folder))
    # In a process of its own: a child's peak memory starts from its parent's.
    outputs = [str(folder / place / job / "out") for place in ("peers/spark", "work")]
    check = [sys.executable, str(HERE / "same_rows.py"), *outputs]
    compared = subprocess.run(check, stdout=subprocess.PIPE, text=True)
    if compared.returncode:
        sys.exit(f"{job}: Tidewheel's rows are not Spark's")
    return {"tidewheel": median_of(runs), **results}, int(compared.stdout)


def main() -> None:
    options = arguments()
    ensure_data(options.folder)
    print(
        "| Job | Tidewheel | Spark | Against Spark | Flink | DuckDB | Peak memory | Spark's | Rows, same as Spark's |"
    )
    print("| --- |" + " ---: |" * 8)
    throughput, ratios, misses = {}, [], []
    for job in options.jobs:
        results, rows = run_job(job, options)
        ours, spark = results["tidewheel"], results["spark"]
        if job == "latency":
            ratio = spark.median_ms / ours.median_ms
            times = [
                f"{ours.median_ms:.1f} ms, p99 {ours.p99_ms:.1f}",
                f"{spark.median_ms:.0f} ms, p99 {spark.p99_ms:.0f}",
            ]
        else:
            ratio, times = spark.seconds / ours.seconds, [f"{ours.seconds:.2f} s", f"{spark.seconds:.1f} s"]
            throughput[job] = results
            ratios.append(ratio)
        others = [f"{results[engine].seconds:.1f} s" if engine in results else "" for engine in ("flink", "duckdb")]
        memory = [f"{result.peak_mb:,.0f} MB" for result in (ours, spark)]
        print("| " + " | ".join([job, *times, f"{ratio:.1f}x", *others, *memory, f"{rows:,}"]) + " |", flush=True)
        least_ratio, most_mb = TARGETS[job]
        misses += [f"{job} is {ratio:.1f} times as fast as Spark, not {least_ratio}"] * (ratio < least_ratio)
        misses += [f"{job} takes {ours.peak_mb:.0f} MB, over {most_mb}"] * (ours.peak_mb > most_mb)
    if len(ratios) == len(TARGETS) - 1:
        mean = statistics.geometric_mean(ratios)
        print(f"\nGeometric mean against Spark: {mean:.1f}x")
        misses += [f"the mean is {mean:.1f} times Spark, not {MEAN_TARGET}"] * (mean < MEAN_TARGET)
        (options.folder / "benchmark.svg").write_text(chart(throughput))
    if misses:
        sys.exit("Missed: " + "; ".join(misses))


if __name__ == "__main__":
    main()
