"""Asks Spark about aggregate and analytic calls, and writes `answers.tsv` and the HyperLogLog++ tables.

Run it with a Python that has pyspark 4.3. Each line of `answers.tsv` holds the ANSI setting, the table, the call,
then `refused`, or `failed`, or the result's type and its value for each group (with `OVER`, for each row).
"""

import itertools
from collections.abc import Iterator
from pathlib import Path

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

HERE = Path(__file__).parent
NUMBERS = ["t", "i", "l", "f", "d", "odd", "m", "w", "n", "span", "months", "NULL"]
OTHERS = ["b", "s", "bin", "day", "ts", "array(i,t)", "named_struct('s',s,'odd',odd)", "map(id,s)"]
OVERFLOWS = [f"{name}({column})" for name in ("sum", "try_sum", "avg", "try_avg") for column in ("huge", "top")]
PAIRED = "corr covar_pop covar_samp regr_count regr_avgx regr_avgy regr_r2 regr_sxx regr_sxy regr_syy regr_slope"
FRAMES = [
    "",
    "ORDER BY i",
    "ORDER BY id ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING",
    "ORDER BY id ROWS BETWEEN 1 PRECEDING AND 1 FOLLOWING",
    "ORDER BY id DESC ROWS BETWEEN 2 FOLLOWING AND UNBOUNDED FOLLOWING",
    "ORDER BY i RANGE BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING",
    "ORDER BY i RANGE BETWEEN 1 PRECEDING AND CURRENT ROW",
    "ORDER BY i DESC RANGE BETWEEN 4 PRECEDING AND 1 PRECEDING",
    "ORDER BY i NULLS LAST RANGE BETWEEN UNBOUNDED PRECEDING AND 3 FOLLOWING",
    "ORDER BY odd RANGE BETWEEN 1 PRECEDING AND 0.5 FOLLOWING",
    "ORDER BY m RANGE BETWEEN 1.26 PRECEDING AND 2 FOLLOWING",
    "ORDER BY day RANGE BETWEEN 2 PRECEDING AND 1 FOLLOWING",
    "ORDER BY day RANGE BETWEEN CURRENT ROW AND INTERVAL 1 MONTH FOLLOWING",
    "ORDER BY ts RANGE BETWEEN INTERVAL 30 SECONDS PRECEDING AND CURRENT ROW",
    "ORDER BY span RANGE BETWEEN INTERVAL 1 DAY PRECEDING AND CURRENT ROW",
    "ORDER BY s RANGE BETWEEN 1 PRECEDING AND CURRENT ROW",
    "ORDER BY i, id RANGE BETWEEN 1 PRECEDING AND CURRENT ROW",
    "ORDER BY id ROWS BETWEEN 2 FOLLOWING AND 1 FOLLOWING",
    "RANGE BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW",
]


def calls(names: str, arguments: list[str]) -> list[str]:
    return [f"{name}({argument})" for name in names.split() for argument in arguments]


def aggregates() -> Iterator[str]:
    yield from calls("sum avg median", [*NUMBERS, "b", "day"])
    yield from calls("try_sum try_avg", ["i", "d", "m", "span", "months"]) + OVERFLOWS
    yield from calls("count min max first collect_list collect_set approx_count_distinct", NUMBERS + OTHERS)
    yield from calls("count", ["1", "i, s", "DISTINCT i", "DISTINCT i, s", "DISTINCT odd", "DISTINCT 1"])
    yield from calls("sum avg max stddev collect_list bit_xor median", ["DISTINCT i"])
    yield from calls("count_if bool_and bool_or every some any", ["b", "NULL", "i"])
    yield from calls("bit_and bit_or bit_xor", ["t", "l", "d", "NULL"])
    yield from calls("first last any_value first_value last_value", ["s", "s, true", "s, 1"])
    yield from ["first(i) IGNORE NULLS", "last(months) IGNORE NULLS", "sum(i) IGNORE NULLS", "mean(i)", "array_agg(s)"]
    yield from calls("min_by max_by", ["id, i", "s, odd", "map(id,s), s", "i, map(id,s)", "s, l, 2", "s, l, 0", "id"])
    yield from calls("stddev std stddev_samp stddev_pop variance var_samp var_pop skewness kurtosis", ["d", "m"])
    yield from calls("stddev", ["odd", "n", "span"])
    yield from calls(f"{PAIRED} regr_intercept", ["d, e", "m, id"])
    yield from calls("mode", ["i, true", "s, true", "odd, true", "array(i,t), true", "g", "NULL"])
    yield from [f"mode() WITHIN GROUP (ORDER BY {order})" for order in ("i", "i DESC", "s DESC")]
    fractions = ["0.5", "0.33", "0", "1", "array(0.9,0.1,0.5)", "1.5", "NULL", "d"]
    yield from calls("percentile percentile_approx", [f"d, {fraction}" for fraction in fractions])
    yield from calls("percentile approx_percentile", [f"{column}, 0.7" for column in [*NUMBERS, "day", "ts", "b"]])
    yield from ["percentile(d, 0.4, id)", "percentile(d, 0.4, l)", "percentile_approx(d, 0.5, 2)"]
    yield from ["percentile_approx(d, 0.5, 0)", "approx_count_distinct(i, 0.5)", "percentile_cont(0.5)"]
    for name, fraction, order in itertools.product(("cont", "disc"), (0, 0.25, 0.6, 1), ("i", "d DESC", "span")):
        yield f"percentile_{name}({fraction}) WITHIN GROUP (ORDER BY {order})"
    yield from calls("listagg", ["s", "s, '-'", "s, NULL", "i, ';'", "bin", "s, s", "array(i,t)"])
    for order in ("s DESC", "i NULLS LAST, id DESC"):
        yield from [f"{call} WITHIN GROUP (ORDER BY {order})" for call in calls("string_agg", ["s, '+'", "DISTINCT s"])]
    yield "sum(i) WITHIN GROUP (ORDER BY i)"


def analytics() -> Iterator[str]:
    for order in ("ORDER BY i", "ORDER BY s DESC, b", ""):
        yield from [f"{call} OVER ({order})" for call in calls("rank dense_rank percent_rank cume_dist", [""])]
    shifts = calls("lag lead", ["s", "i, 2", "i, 1, -1", "i, -1, l", "i, 0", "i, id"])
    picks = calls("first_value last_value", ["f"]) + calls("nth_value", ["f, 2"])
    skipping = [f"{call} IGNORE NULLS" for call in [*picks, "lag(f)", "lead(f, 2, 0)", "lag(f, 0, 9)"]]
    for call in ["row_number()", *calls("ntile", ["1", "3", "10", "0"]), *shifts, *skipping, "count(DISTINCT i)"]:
        yield f"{call} OVER (ORDER BY id)"
    for frame in FRAMES:
        yield from [f"{call} OVER ({frame})" for call in ("count(1)", "sum(l)", "max(s)")]
    for frame in FRAMES[2:5]:
        others = ["avg(d)", "avg(m)", "stddev(d)", "collect_list(i)", "rank()", "lag(i)"]
        yield from [f"{call} OVER ({frame})" for call in picks + skipping[:3] + others]


def approximations() -> Iterator[str]:
    yield from calls("approx_count_distinct", ["v", "v, 0.39", "v, 0.2", "v, 0.1", "v, 0.02", "v, 0.01", "v, 0.002"])
    kinds = ("string", "double", "float", "int", "timestamp_seconds")
    yield from calls("approx_count_distinct", [f"{kind}(v)" for kind in kinds] + ["wide", "narrow", "array(v,id)"])
    yield from calls(
        "percentile_approx", [f"v, array(0.001,0.25,0.5,0.99), {accuracy}" for accuracy in (10, 100, 10000)]
    )
    yield "avg(narrow)"


def query(table: str, batch: list[str]) -> str:
    def column(call: str) -> str:
        if " OVER (" in call:
            call = call.replace(" OVER (", " OVER (PARTITION BY g ")
        elif call.startswith(("collect_set", "collect_list(DISTINCT")):
            call = f"sort_array({call})"
        return f"typeof({call}), CAST({call} AS STRING)"

    columns = ", ".join(map(column, batch))
    return (
        f"SELECT id, {columns} FROM {table}"
        if " OVER (" in batch[0]
        else f"SELECT g, {columns} FROM {table} GROUP BY g"
    )


def answer(spark: SparkSession, table: str, batch: list[str]) -> dict[str, list[str]]:
    """Runs the calls as one query, and halves it for as long as one of them fails."""
    try:
        rows = sorted(spark.sql(query(table, batch)).collect(), key=lambda row: row[0])
    except Exception:
        if len(batch) == 1:
            return {batch[0]: ["failed"]}
        return answer(spark, table, batch[: len(batch) // 2]) | answer(spark, table, batch[len(batch) // 2 :])
    return {
        call: [rows[0][2 * n + 1], *("NULL" if row[2 * n + 2] is None else row[2 * n + 2] for row in rows)]
        for n, call in enumerate(batch)
    }


def record(spark: SparkSession, ansi: str, table: str, asked: list[str]) -> Iterator[str]:
    spark.conf.set("spark.sql.ansi.enabled", ansi)
    answers: dict[str, list[str]] = {}
    for call in asked:
        try:
            spark.sql(query(table, [call]))
        except PySparkException:
            answers[call] = ["refused"]
    accepted = [call for call in asked if call not in answers]
    # A DISTINCT changes the plan, and so the order of rows, for every call in its query.
    alone = [call for call in accepted if "DISTINCT" in call or call in OVERFLOWS]
    together = [call for call in accepted if call not in alone]
    for batch in [[call] for call in alone] + [together[at : at + 24] for at in range(0, len(together), 24)]:
        answers |= answer(spark, table, batch)
    return ("\t".join([ansi, table, call, *answers[call]]) + "\n" for call in asked)


def create_tables(spark: SparkSession) -> None:
    header, *rows = (line.split("\t") for line in (HERE / "rows.tsv").read_text().splitlines())
    columns = [field.split(" ", 1) for field in header]
    tuples = (
        ", ".join(
            f"CAST({text if text == 'NULL' else repr(text)} AS {kind})"
            for text, (_, kind) in zip(row, columns, strict=True)
        )
        for row in rows
    )
    values = ", ".join(f"({row})" for row in tuples)
    small = spark.sql(f"SELECT * FROM VALUES {values} AS small({', '.join(name for name, _ in columns)})")
    small.coalesce(1).localCheckpoint().createTempView("small")
    large = spark.sql(
        "SELECT *, CAST(v - 50000 AS DECIMAL(9,2)) AS narrow, CAST(v - 50000 AS DECIMAL(30,3)) AS wide FROM"
        " (SELECT length(bin(id)) AS g, id, id * id % 100003 AS v FROM range(1, 131072, 1, 1))"
    )
    large.coalesce(1).localCheckpoint().createTempView("large")


def write_bias_tables(spark: SparkSession) -> None:
    tables = spark._jvm.org.apache.spark.sql.catalyst.util.HyperLogLogPlusPlusHelper  # type: ignore[union-attr]
    text = spark._jvm.java.util.Arrays.toString  # type: ignore[union-attr]
    lines = [
        '# The measurements in the appendix to "HyperLogLog in Practice: Algorithmic Engineering of a State of The Art',
        '# Cardinality Estimation Algorithm" (Stefan Heule, Marc Nunkesser and Alexander Hall, 2013), with the values',
        "# that Apache Spark 4.3 holds. Each precision has a threshold, the raw estimates, and the bias at each.",
    ]
    for index, threshold in enumerate(tables.THRESHOLDS()):
        lines += [f"# precision {index + 4}", str(threshold)]
        lines += [
            text(table[index]).strip("[]").replace(",", "")
            for table in (tables.RAW_ESTIMATE_DATA(), tables.BIAS_DATA())
        ]
    (HERE.parent / "src/functions/approx_distinct/bias.txt").write_text("\n".join(lines) + "\n")


def main() -> None:
    settings = {
        "spark.ui.enabled": "false",
        "spark.log.level": "OFF",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.shuffle.partitions": "1",
        "spark.sql.adaptive.enabled": "false",
        "spark.sql.codegen.wholeStage": "false",
        "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    }
    spark = SparkSession.builder.master("local[1]").config(map=dict(settings)).getOrCreate()
    write_bias_tables(spark)
    create_tables(spark)
    lines = [
        *record(spark, "true", "small", list(aggregates())),
        *record(spark, "false", "small", [*OVERFLOWS, "corr(d, e)", "sum(s)", "bool_and(n)"]),
        *record(spark, "true", "small", list(analytics())),
        *record(spark, "true", "large", list(approximations())),
    ]
    (HERE / "answers.tsv").write_text("".join(lines))


if __name__ == "__main__":
    main()
