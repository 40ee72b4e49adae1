#!/usr/bin/env python3
"""Run seeded random jobs on Apache Spark and on Tidewheel, and compare them batch by batch.

Each job is a conformance case in the cache folder, named for its seed and its content. Spark fills in those that
have no answer yet, all in one JVM, so comparing again costs only Tidewheel's time. To keep a case that showed a
difference, copy it to ../conformance/cases.
"""

import argparse
import hashlib
import os
import subprocess
import sys
from pathlib import Path
from random import Random

import inputs
from chains import Chain

CONFORMANCE = Path(__file__).resolve().parent.parent / "conformance"
RUN = "-- run --\n"

# The inputs are tiny, so Spark's time goes to compiling and to bookkeeping. None of this changes a result.
QUICK_SPARK = [
    "--driver-java-options '-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC -Xms2g'",
    "--conf spark.broadcast.compress=false",
    "--conf spark.hadoop.fs.file.impl=org.apache.hadoop.fs.RawLocalFileSystem",
    "--conf spark.sql.adaptive.enabled=false",
    "--conf spark.sql.artifact.isolation.enabled=false",
    "--conf spark.sql.codegen.wholeStage=false",
    "--conf spark.sql.codegen.factoryMode=NO_CODEGEN",
    "--conf spark.sql.streaming.pollingDelay=100ms",
    "--conf spark.sql.ui.explainMode=simple",
    "pyspark-shell",
]

# The seeds whose results are known to differ. docs/from-spark.md describes each.
KNOWN_DIFFERENCES = {
    67: "Spark applies a filter on a session's time to each row, before the sessions merge",
    82: "Spark does not merge sessions under a DISTINCT that uses none of their aggregates",
    436: "Spark removes an outer join, and then waits for ever for the watermark of its other side",
}


def case_text(seed: int) -> str:
    """Most cases are one run over a backlog. The rest add a file at a time, so Tidewheel restarts between batches."""
    random = Random(seed)
    while True:
        chain = Chain(random)
        job, backlog = chain.job(), chain.backlog
        if not chain.is_racy:
            break
    text = f"Made by the differential test from seed {seed}.\n-- job.toml --\n{job}"
    text += f"-- names.json --\n{inputs.NAMES}"
    count = 4 if backlog else 3
    files = {source: inputs.files(random, count) for source in chain.sources}
    for number in range(count):
        for source in chain.sources:
            text += f"-- in/{source}/{number}.json --\n{files[source][number]}" + ("" if backlog else RUN)
    return text + (RUN if backlog else "")


def write_case(seed: int, cache: Path) -> Path:
    text = case_text(seed)
    path = cache / f"{seed:04}-{hashlib.sha256(text.encode()).hexdigest()[:8]}.case"
    if not path.exists():
        path.write_text(text)
    return path


def is_answered(path: Path) -> bool:
    return any(RUN + start in path.read_text() for start in ("batch ", "refused ", "failed "))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cache", type=Path, help="the folder that keeps Spark's answers")
    parser.add_argument("--binary", type=Path, help="the tidewheel binary; without it, answers are only recorded")
    parser.add_argument("--count", type=int, default=200, help="how many jobs (default: %(default)s)")
    parser.add_argument("--first-seed", type=int, default=0, help="the first job's seed (default: %(default)s)")
    arguments = parser.parse_args()

    arguments.cache.mkdir(parents=True, exist_ok=True)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.count)
    cases = [write_case(seed, arguments.cache) for seed in seeds]
    if unanswered := [case for case in cases if not is_answered(case)]:
        environment = os.environ | {"PYSPARK_SUBMIT_ARGS": " ".join(QUICK_SPARK)}
        subprocess.run([sys.executable, "-B", CONFORMANCE / "record", *unanswered], env=environment, check=True)
    if arguments.binary is None:
        return 0
    for seed in sorted(KNOWN_DIFFERENCES.keys() & set(seeds)):
        print(f"seed {seed} is not compared: {KNOWN_DIFFERENCES[seed]}", flush=True)
    compared = [case for seed, case in zip(seeds, cases, strict=True) if seed not in KNOWN_DIFFERENCES]
    return subprocess.run([sys.executable, "-B", CONFORMANCE / "check", arguments.binary, *compared]).returncode


if __name__ == "__main__":
    sys.exit(main())
