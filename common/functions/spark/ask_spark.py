#!/usr/bin/env python3
"""Record Spark's answers to the expressions in this folder: `ask_spark.py [--all]`. Needs pyspark 4.3.0 and Java 17.

Each `.txt` file has lines of these kinds:

    set ansi = true; false       the modes to ask in (default: true)
    set zone = Europe/London     the session's time zone (default: UTC)
    let n INT = 1; 2; NULL       a column, its type and its values
    pow(n, 2)                    an expression, asked for every combination of the values of the columns that it names
      => double ["1.0", "4.0", null]

An answer is the type and each row's value cast to a string, or `["ERROR_CLASS"]` for a row that fails; or `refused`
and the class. There is one answer if the modes agree, and otherwise one for each. Expressions that have no answer yet
are asked, or with `--all` every one. `make test` checks Tidewheel against the answers.
"""

import itertools
import json
import logging
import re
import sys
from pathlib import Path
from typing import Any

from py4j.java_gateway import JavaObject
from py4j.protocol import Py4JJavaError
from pyspark.errors.exceptions.captured import CapturedException
from pyspark.sql import SparkSession

ANSWER = "  => "
TO_LOCAL = "org.apache.spark.sql.catalyst.optimizer.ConvertToLocalRelation"
FAILURES = (CapturedException, Py4JJavaError)

Column = tuple[str, tuple[str, ...]]


def error_class(error: Exception) -> str:
    """Spark's class for an error, or an empty string for one that has only a Java class."""
    text = str(error.java_exception.getMessage() if isinstance(error, Py4JJavaError) else error)
    found = re.match(r"\s*\[([A-Z][A-Z_0-9]*)[.\]]", text)
    return found.group(1) if found else ""


def from_hex(text: str | None) -> str | None:
    return None if text in (None, "null") else bytes.fromhex(str(text)).decode(errors="replace")


class Oracle:
    """Evaluates optimized expressions in the driver, row by row where some fail, so that no job has to run."""

    def __init__(self) -> None:
        self.spark = (
            SparkSession.builder.master("local[1]")
            .config("spark.driver.bindAddress", "127.0.0.1")
            .config("spark.driver.host", "127.0.0.1")
            .config("spark.driver.extraJavaOptions", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC")
            .config("spark.ui.enabled", "false")
            .config("spark.sql.alwaysInlineCommonExpr", "true")
            .config("spark.sql.optimizer.excludedRules", TO_LOCAL)
            .getOrCreate()
        )
        self.spark.sparkContext.setLogLevel("OFF")
        logging.disable()
        self.session: Any = self.spark._jsparkSession
        jvm: Any = self.spark._jvm
        catalyst = jvm.org.apache.spark.sql.catalyst
        self.to_local = catalyst.optimizer.ConvertToLocalRelation
        self.projection = catalyst.expressions.InterpretedProjection
        self.views: dict[str, str] = {}

    def view(self, columns: dict[str, Column], zone: str) -> str:
        typed = [[f"CAST({value} AS {kind})" for value in values] for kind, values in columns.values()] or [["0"]]
        rows = ", ".join(f"({', '.join(row)})" for row in itertools.product(*typed))
        query = f"SELECT * FROM VALUES {rows} AS t({', '.join(columns) or 'unused'})"
        if (key := zone + query) not in self.views:
            self.views[key] = f"view{len(self.views)}"
            self.spark.sql(query).createOrReplaceTempView(self.views[key])
        return self.views[key]

    def ask(self, expression: str, columns: dict[str, Column], ansi: str, zone: str) -> str:
        self.spark.conf.set("spark.sql.ansi.enabled", ansi)
        self.spark.conf.set("spark.sql.session.timeZone", zone)
        query = f"SELECT {expression} AS answer FROM {self.view(columns, zone)}"
        try:
            kind = self.session.sql(query).schema().head().dataType().catalogString()
            as_text = f"SELECT hex(CAST(answer AS STRING)) FROM ({query})"
            plan = self.plan(as_text)
        except FAILURES as error:
            return f"refused {json.dumps(error_class(error))}"
        return f"{kind} {json.dumps(self.values(as_text, plan), ensure_ascii=False)}"

    def plan(self, query: str) -> JavaObject:
        return self.session.sql(query).queryExecution().optimizedPlan()

    def values(self, query: str, plan: JavaObject) -> list[Any]:
        if not plan.deterministic():
            return [from_hex(row[0]) for row in self.spark.sql(query).collect()]
        try:
            return [from_hex(row[1:-1]) for row in self.to_local.apply(plan).data().mkString(" ").split()]
        except FAILURES:
            return self.row_by_row(query, self.to_local.apply(plan.child()).data())

    def row_by_row(self, query: str, rows: JavaObject) -> list[Any]:
        values: list[Any] = []
        while len(values) < rows.size():
            # A failure can leave state behind in an expression, so each one is followed by a new plan.
            plan = self.plan(query)
            project = self.projection(plan.projectList(), plan.child().output())
            project.initialize(0)
            try:
                for index in range(len(values), rows.size()):
                    values.append(from_hex(project.apply(rows.apply(index)).toString()[1:-1]))
            except FAILURES as error:
                values.append([error_class(error)])
        return values


def record(path: Path, oracle: Oracle, again: bool) -> None:
    lines = [line for line in path.read_text().split("\n") if not (again and line.startswith(ANSWER))]
    settings = {"ansi": "true", "zone": "UTC"}
    columns: dict[str, Column] = {}
    out = []
    for line, following in itertools.zip_longest(lines, lines[1:], fillvalue=""):
        out.append(line)
        if found := re.fullmatch(r"set (\w+) = (.*)", line):
            settings[found.group(1)] = found.group(2)
        elif found := re.fullmatch(r"let (\w+) (.*?) = (.*)", line):
            columns[found.group(1)] = (found.group(2), tuple(found.group(3).split("; ")))
        elif line and not line.startswith(("#", ANSWER)) and not following.startswith(ANSWER):
            words = set(re.findall(r"\w+", re.sub(r"'[^']*'", "", line)))
            used = {name: columns[name] for name in sorted(columns) if name in words}
            answers = [oracle.ask(line, used, ansi, settings["zone"]) for ansi in settings["ansi"].split("; ")]
            out += [ANSWER + answer for answer in dict.fromkeys(answers)]
    path.write_text("\n".join(out))


def main() -> None:
    oracle = Oracle()
    for path in sorted(Path(__file__).parent.glob("*.txt")):
        record(path, oracle, "--all" in sys.argv[1:])
        print(path.name, flush=True)


if __name__ == "__main__":
    main()
