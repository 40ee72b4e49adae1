#!/usr/bin/env python3
"""Fill in batch/queries.txt with what Apache Spark answers. `make test` runs those queries with `per_batch`.

The file is blocks with a blank line between them. A block's first line is a query, and the rest is its answer: rows
as JSON, or `refused` or `failed` with Spark's name for the error. To add a query, add its line and run this.
"""

import re
import sys
import tomllib
from pathlib import Path

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

FOLDER = Path(__file__).resolve().parent / "batch"


def answer(spark: SparkSession, query: str) -> list[str]:
    outcome = "refused"
    try:
        frame = spark.sql(query)
        outcome = "failed"
        rows = [row[0] for row in frame.selectExpr("to_json(struct(*))").collect()]
    except PySparkException as error:
        return [" ".join([outcome, *re.findall(r"\[([A-Z][A-Z_.]{5,})\]", str(error))[:1]])]
    return rows if query.endswith("-- ordered") else sorted(rows)


def main() -> None:
    sys.path.append(str(FOLDER.parent.parent / "conformance"))
    spark = __import__("sparkjob").local_spark(cores=1)
    spark.conf.set("spark.sql.session.timeZone", "UTC")
    job = tomllib.loads((FOLDER / "inputs.toml").read_text())
    for name, spec in (job["sources"] | job["tables"]).items():
        spark.read.schema(spec["schema"]).json(str(FOLDER / spec["path"])).createOrReplaceTempView(name)
    path = FOLDER / "queries.txt"
    queries = [block.partition("\n")[0] for block in path.read_text().strip().split("\n\n")]
    path.write_text("\n".join("".join(line + "\n" for line in [query, *answer(spark, query)]) for query in queries))


if __name__ == "__main__":
    main()
