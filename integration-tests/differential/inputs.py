"""Seeded random input, with nulls, repeats, late rows and times on the edges of windows and watermarks."""

import json
from datetime import UTC, datetime, timedelta
from random import Random

START = datetime(2024, 3, 1, 12, tzinfo=UTC)
NAMES = '{"k":"a","weight":1}\n{"k":"a","weight":3}\n{"k":"b","weight":2}\n{"k":"d","weight":5}\n{"weight":4}\n'


def event(random: Random, file: int) -> dict[str, object]:
    """Every length and delay in the jobs is a multiple of five seconds, so these times are on or beside an edge."""
    seconds = 15 * file + 5 * random.choice([-7, -5, -4, -3, -2, -1, 0, 0, 1, 1, 2, 2, 3, 4])
    time = START + timedelta(seconds=seconds, microseconds=random.choice([0, 0, 0, 0, 0, -1000, 1000, -1, 1]))
    row: dict[str, object] = {
        "k": random.choice("aabbc"),
        "v": random.randrange(10),
        "ts": time.isoformat(timespec="microseconds"),
        "tags": [random.randrange(10) for _ in range(random.choice([0, 1, 1, 2]))],
    }
    return {"id": random.randrange(1, 40)} | {name: value for name, value in row.items() if random.random() > 0.07}


def files(random: Random, count: int) -> list[str]:
    """The text of one source's files, in order."""
    seen: list[dict[str, object]] = []
    texts = []
    for file in range(count):
        rows = [event(random, file) for _ in range(random.randrange(5, 11))]
        seen += rows
        rows += random.choices(seen, k=2)
        texts.append("".join(json.dumps(row, separators=(",", ":")) + "\n" for row in rows))
    return texts
