#!/usr/bin/env python3
"""Fill in Apache Spark's answers to the questions in these files: `record_formats.py FILE.jsonl...`.

A line that holds an object asks a question, and each line under it is `[input, answer]`:

- `call` names a SQL function, which gets the input, then `arguments`, then `options`. With `typed`, the input is
  first read by `from_json` with that schema. The answer is the result as JSON, or null.
- `read` names a file format, with `options`, `schema` and perhaps `columns`. The input is a file, and the answer is
  its rows. With no `schema`, the answer is the schema that Spark infers.

The answer is "error" where Spark fails. A third element, which is kept as it is, gives Tidewheel's answer where
docs/formats.md lists a difference.

Needs pyspark 4.3.0 and Java 17.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

sys.path.insert(0, str(Path(__file__).parents[3] / "integration-tests" / "conformance"))
from sparkjob import DEFAULT_CONF, local_spark

Question = dict[str, Any]


def quoted(text: str | None) -> str:
    return "CAST(NULL AS STRING)" if text is None else "'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'"


def call_sql(question: Question, subject: str) -> str:
    if "typed" in question:
        subject = f"from_json({subject}, {quoted(question['typed'])})"
    arguments = [subject, *map(quoted, question.get("arguments", []))]
    if options := question.get("options"):
        arguments.append(f"map({', '.join(quoted(part) for pair in options.items() for part in pair)})")
    return f"{question['call']}({', '.join(arguments)})"


def call(spark: SparkSession, question: Question, inputs: list[str | None]) -> list[Any]:
    """Asks about all the inputs at once, and one by one only if that fails."""
    values = ", ".join(f"({quoted(text)})" for text in inputs)
    result = call_sql(question, "s" if len(inputs) > 1 else quoted(inputs[0]))
    sql = f"SELECT to_json(array({result})) FROM VALUES {values} AS t(s)"
    if question["call"] == "json_tuple":
        sql = f"SELECT to_json(struct(*)) FROM (SELECT {result} FROM VALUES {values} AS t(s))"
    try:
        rows = [row[0] for row in spark.sql(sql).collect()]
    except (PySparkException, Py4JError):
        return ["error"] if len(inputs) == 1 else [call(spark, question, [text])[0] for text in inputs]
    return [None if row == "[null]" else row.removeprefix("[").removesuffix("]") for row in rows]


def read(spark: SparkSession, question: Question, text: str) -> str | list[str]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "input").write_bytes(text.encode())
        reader = spark.read.format(question["read"]).options(**question.get("options", {}))
        try:
            if "schema" not in question:
                return reader.load(folder).schema.simpleString()
            frame = reader.schema(question["schema"]).load(folder).select(question.get("columns", "*"))
            return [row[0] for row in frame.selectExpr("to_json(struct(*))").collect()]
        except (PySparkException, Py4JError):
            return "error"


def record(spark: SparkSession, path: Path) -> None:
    groups: list[tuple[Question, list[Any]]] = []
    for line in map(json.loads, path.read_bytes().splitlines()):
        if isinstance(line, dict):
            groups.append((line, []))
        else:
            groups[-1][1].append(line)
    lines: list[Any] = []
    for question, asked in groups:
        inputs = [line[0] for line in asked]
        answers = call(spark, question, inputs) if "call" in question else [read(spark, question, i) for i in inputs]
        lines += [question, *([line[0], answer, *line[2:]] for line, answer in zip(asked, answers, strict=True))]
    path.write_bytes("".join(json.dumps(line, ensure_ascii=False) + "\n" for line in lines).encode())


if __name__ == "__main__":
    session = local_spark(1)
    for key, value in DEFAULT_CONF.items():
        session.conf.set(key, value)
    for name in sys.argv[1:]:
        record(session, Path(name))
