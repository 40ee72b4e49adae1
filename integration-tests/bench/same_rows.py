#!/usr/bin/env python3
"""Check that two folders of Parquet files hold the same rows, and print how many: `same_rows.py SPARK OURS`."""

import sys

import duckdb


def rows_of(db: duckdb.DuckDBPyConnection, folder: str) -> tuple[list[tuple[str, str]], duckdb.DuckDBPyRelation]:
    """The columns and the rows. Spark's INT96 times carry no zone, so both sides are read as UTC."""
    files = db.read_parquet(f"{folder}/*.parquet")
    columns = [
        (name, str(kind).removesuffix(" WITH TIME ZONE")) for name, kind in zip(files.columns, files.types, strict=True)
    ]
    return columns, files.project(", ".join(f'"{name}"::{kind} AS "{name}"' for name, kind in columns))


def main(expected: str, actual: str) -> None:
    db = duckdb.connect()
    db.execute("SET TimeZone = 'UTC'")
    (want_columns, want), (got_columns, got) = rows_of(db, expected), rows_of(db, actual)
    if want_columns != got_columns:
        sys.exit(f"the columns are {got_columns}, not {want_columns}")
    want.create_view("want")
    got.create_view("got")
    for kind, query in (("missing", "FROM want EXCEPT ALL FROM got"), ("unexpected", "FROM got EXCEPT ALL FROM want")):
        if examples := db.sql(f"SELECT t::TEXT FROM ({query}) t LIMIT 3").fetchall():
            sys.exit(f"{kind} rows, such as {examples}")
    print(len(got))


if __name__ == "__main__":
    main(*sys.argv[1:])
