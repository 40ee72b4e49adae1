"""Seeded random jobs: chains of streaming operators over two sources and a table.

Every view has the columns id, k, v and ts, with ts as its event time, so that any step can follow any other.
"""

import json
from dataclasses import dataclass, replace
from random import Random

SCHEMA = "id BIGINT, k STRING, v INT, ts TIMESTAMP, tags ARRAY<INT>"
FILTERS = [
    "v < 7",
    "k <> 'c'",
    "k IN ('a', 'b') OR v IS NULL",
    "id % 3 <> 0 AND second(ts) <> 15",
    "NOT (v > 6 OR second(ts) = 20)",
    "second(ts) + v > 8",
    "k IN (SELECT k FROM names)",
    "v IS NULL OR second(ts) < 50",
]


@dataclass(frozen=True)
class Stream:
    """A source or a view."""

    name: str
    # Whether its rows have a defined order. Only then is it defined which of two duplicates comes first.
    ordered: bool = True
    # Whether an aggregate is behind it, after which only append mode allows more state.
    aggregated: bool = False
    joined: bool = False
    outer_joined: bool = False


class Chain:
    """Builds one job."""

    def __init__(self, random: Random) -> None:
        self.random = random
        self.views: list[str] = []
        self.reads: list[str] = []
        # Whether all input is there from the start. If not, it comes a file at a time.
        self.backlog = random.random() < 0.93

    @property
    def sources(self) -> list[str]:
        return sorted(set(self.reads))

    @property
    def is_racy(self) -> bool:
        """Spark lists a folder once for each mention of its source, so a new file can fall between two listings."""
        return not self.backlog and len(self.reads) > len(self.sources)

    def view(self, stream: Stream, sql: str, keys: str = "", **changes: bool) -> Stream:
        name = f"v{len(self.views) + 1}"
        self.views.append(f'[[views]]\nname = "{name}"\nsql = "{sql}"\n{keys}')
        return replace(stream, name=name, **changes)

    def start(self, source: str) -> Stream:
        self.reads.append(source)
        stream = Stream(source)
        if self.random.random() < 0.15:
            explode = self.random.choice(["explode", "explode_outer"])
            stream = self.view(stream, f"SELECT id, k, {explode}(tags) AS v, ts FROM {source}")
        return self.stateless(stream) if self.random.random() < 0.35 else stream

    def stateless(self, stream: Stream) -> Stream:
        name, choose = stream.name, self.random.choice
        match choose(["filter", "filter", "project", "lookup"]):
            case "filter":
                return self.view(stream, f"SELECT id, k, v, ts FROM {name} WHERE {choose(FILTERS)}")
            case "project":
                key, value = choose(["k", "coalesce(k, 'a')", "nullif(k, 'b')"]), choose(["v + 1", "nvl(v, 0)", "-v"])
                return self.view(stream, f"SELECT id, {key} AS k, {value} AS v, ts FROM {name}")
        kind = choose(["INNER", "LEFT", "LEFT SEMI", "LEFT ANTI"])
        more = choose(["", " AND n.weight > 1", " AND s.v < 8", " AND s.v > n.weight"])
        value = "s.v" if " " in kind else "s.v + nvl(n.weight, 0)"
        sql = f"SELECT s.id, s.k, {value} AS v, s.ts FROM {name} s {kind} JOIN names n ON s.k = n.k{more}"
        return self.view(stream, sql, ordered=False)

    def deduplicate(self, stream: Stream) -> Stream:
        everything = f"SELECT id, k, v, ts FROM {stream.name}"
        choices = ["[]", '["id", "k", "v", "ts"]']
        if stream.ordered:
            choices += ['["k", "ts"]', '["id"]', '["k", "v"]']
            if self.random.random() < 0.4:
                keys = self.random.choice(['["k"]', '["id"]', '["k", "v"]'])
                return self.view(stream, everything, f"drop_duplicates_within_watermark = {keys}\n", ordered=False)
        return self.view(stream, everything, f"drop_duplicates = {self.random.choice(choices)}\n", ordered=False)

    def union(self, stream: Stream) -> Stream:
        other = self.start("r")
        sql = f"SELECT id, k, v, ts FROM {stream.name} UNION ALL SELECT id, k, v, ts FROM {other.name}"
        return self.view(stream, sql, ordered=False)

    def time_range(self) -> str:
        choose = self.random.choice
        low, high = choose([-10, -5, 0, 0, 5]), choose([5, 10, 20])
        start, end = (f"a.ts {'-' if gap < 0 else '+'} INTERVAL {abs(gap)} SECONDS" for gap in (low, high))
        return choose(
            [
                f"b.ts BETWEEN {start} AND {end}",
                f"b.ts {choose(['>', '>='])} {start} AND b.ts {choose(['<', '<='])} {end}",
                f"{start} <= b.ts AND b.ts - INTERVAL {high} SECONDS < a.ts",
            ]
        )

    def join(self, stream: Stream) -> Stream:
        choose = self.random.choice
        other = self.start(choose(["r", "r", "r", "l"]))
        kind = choose(["INNER", "INNER", "LEFT", "RIGHT", "FULL", "LEFT SEMI"])
        if kind == "LEFT SEMI":
            # Spark's semi join loses rows that are evicted in the batch that they come in, which takes a backlog.
            self.backlog = False
        if kind == "FULL":
            # Spark's full join matches null keys to each other, which is wrong.
            other = self.view(other, f"SELECT id, nvl(k, 'z') AS k, v, ts FROM {other.name} WHERE ts IS NOT NULL")
        bound = choose([self.time_range()] * 4 + ["a.ts = b.ts"] + (["true"] if kind == "INNER" else []))
        # Spark takes a lower bound on any column for one on time, so the conditions here set none.
        more = choose(["", "", " AND a.v < 7", " AND b.v < 7", " AND a.id <> b.id", " AND a.k <> 'c'"])
        columns = "a.id, a.k, a.v, a.ts"
        where = choose(["", "", " WHERE a.k <> 'b'"])
        if kind != "LEFT SEMI":
            side = "b" if kind == "RIGHT" else choose("aab")
            columns = f"nvl(a.id, 0) * 100 + nvl(b.id, 0) AS id, {side}.k, nvl(a.v, b.v) AS v, {side}.ts"
            where = choose([where, where, " WHERE b.v < 8", " WHERE b.id IS NULL OR a.v < 5"])
        sql = f"SELECT {columns} FROM {stream.name} a {kind} JOIN {other.name} b ON a.k = b.k AND {bound}{more}{where}"
        is_outer = stream.outer_joined or kind in ("LEFT", "RIGHT", "FULL")
        return self.view(stream, sql, ordered=False, joined=True, outer_joined=is_outer)

    def window(self) -> tuple[str, str]:
        """The name of a window's column, and the call that makes it."""
        if self.random.random() < 0.25:
            gap = self.random.choice(["'5 seconds'", "'10 seconds'", "if(v < 4, '5 seconds', '15 seconds')"])
            return "session_window", f"session_window(ts, {gap})"
        shape = self.random.choice([[10], [15], [20, 10], [25, 10], [30, 10, 5], [10, 10, 5]])
        return "window", "window(ts, " + ", ".join(f"'{seconds} seconds'" for seconds in shape) + ")"

    def aggregate(self, stream: Stream) -> Stream:
        column, call = self.window()
        sql = f"SELECT {column}, k, min(id) AS id, CAST(sum(v) AS INT) AS v FROM {stream.name} GROUP BY {call}, k"
        groups = self.view(stream, sql, ordered=False, aggregated=True)
        return self.view(groups, f"SELECT id, k, v, window_time({column}) AS ts FROM {groups.name}")

    def query(self, stream: Stream) -> tuple[str, str]:
        """The last step's SQL, and the output mode."""
        choose, name = self.random.choice, stream.name
        modes = ["append"] * 2
        if not stream.aggregated and not stream.outer_joined:
            modes += ["update"] if stream.joined else ["update", "complete"]
        mode = choose(modes)
        if mode != "complete" and self.views and self.random.random() < 0.5:
            return f"SELECT {choose(['id, k, v, ts', 'id, k, v, ts', 'id, v'])} FROM {name}", mode
        if self.random.random() < 0.12:
            return f"SELECT DISTINCT {'k, ts' if mode == 'append' else choose(['k, ts', 'k, v'])} FROM {name}", mode
        column, call = self.window()
        groupings = [("ts, k", "ts, k")] + ([] if mode == "append" else [("k", "k")])
        if (column, mode) != ("session_window", "update"):
            groupings += [(f"{column}, k", f"{call}, k")] * 4
        selected, keys = choose(groupings)
        having = choose(["", "", "", " HAVING count(*) > 1", " HAVING k <> 'a'"])
        aggregates = "count(*) AS n, sum(v) AS total, max(id) AS top"
        return f"SELECT {selected}, {aggregates} FROM {name} GROUP BY {keys}{having}", mode

    def job(self) -> str:
        stream = self.start("l")
        steps = [self.deduplicate, self.deduplicate, self.join, self.join, self.join, self.union, self.aggregate]
        for _ in range(self.random.choice([0, 1, 1, 1, 2, 2])):
            stream = self.random.choice(steps)(stream)
            if self.random.random() < 0.25:
                stream = self.stateless(stream)
        sql, mode = self.query(stream)
        policy = self.random.choice(["min", "min", "min", "max"])
        sources = [
            f'[sources.{name}]\nformat = "json"\npath = "in/{name}"\nschema = "{SCHEMA}"\n'
            f'watermark = {{ column = "ts", delay = "{self.random.choice([0, 5, 10])} seconds" }}\n'
            + ("options = { maxFilesPerTrigger = 1 }\n" if self.backlog else "")
            for name in self.sources
        ]
        parts = [
            'name = "differential"\ncheckpoint = "checkpoint"\n',
            f'[conf]\n"spark.sql.streaming.multipleWatermarkPolicy" = "{policy}"\n"spark.sql.shuffle.partitions" = 1\n',
            *sources,
            '[tables.names]\nformat = "json"\npath = "names.json"\nschema = "k STRING, weight INT"\n',
            *self.views,
            f'[[queries]]\nname = "result"\nsql = {json.dumps(sql)}\noutput_mode = "{mode}"\n'
            'trigger = "available_now"\nsink = { format = "console", options = { style = "json" } }\n',
        ]
        return "\n".join(parts)
