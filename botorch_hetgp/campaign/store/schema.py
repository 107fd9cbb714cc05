"""The tables of a campaign's file, and its upgrades. `docs/formats.md` describes them."""

import json
import sqlite3
from typing import Any

APPLICATION_ID = int.from_bytes(b"HGPc")
VERSION = 4

_SETTINGS = "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)"

_TABLES = [
    "CREATE TABLE planned (id INTEGER PRIMARY KEY, x TEXT NOT NULL)",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        x TEXT NOT NULL,
        status TEXT NOT NULL
            CHECK (status IN ('pending', 'done', 'failed', 'cancelled', 'discarded')),
        source TEXT NOT NULL CHECK (source IN ('ask', 'run', 'tell')),
        told TEXT NOT NULL DEFAULT '{}',
        error TEXT,
        issued TEXT,
        finished TEXT,
        crashes INTEGER NOT NULL DEFAULT 0,
        arrival INTEGER UNIQUE
    )""",
    """CREATE TABLE history (
        id INTEGER PRIMARY KEY,
        time TEXT NOT NULL,
        run INTEGER REFERENCES runs,
        old TEXT NOT NULL
    )""",
]

# What version 3 adds to those.
_ADDITIONS = [
    "ALTER TABLE runs ADD COLUMN marks TEXT NOT NULL DEFAULT '{}'",
    "CREATE TABLE candidates (digest TEXT PRIMARY KEY, inputs INTEGER, settings BLOB, notes TEXT)",
]

_STAMP = f"PRAGMA user_version = {VERSION}"

#: The options that older versions lack, with the values that they imply.
LATER_OPTIONS: dict[str, Any] = {
    "space": None,
    "region": None,
    "objective": "y",
    "outputs": [],
    "risk": 0.0,
    "limits": {},
    "response": "identity",
    "kernel": "matern52",
    "ard": True,
    "warp": True,
    "block": None,
    "objectives": {},
    "reference": {},
    "known": {},
    "per_batch": [],
    "candidates": None,
    "added_levels": [],
    "observed": {},
    "error": 0.0,
    "discrepancy": 0.0,
    "run_noise": True,
    "uncontrolled": [],
    "drift": [],
}


def write_options(connection: sqlite3.Connection, options: dict[str, Any]) -> None:
    """Add or replace some options."""
    entries = [(name, json.dumps(value)) for name, value in options.items()]
    connection.executemany("INSERT OR REPLACE INTO settings VALUES (?, ?)", entries)


def create(connection: sqlite3.Connection, options: dict[str, Any], planned: list[Any]) -> None:
    """Fill an empty database."""
    for statement in [_SETTINGS, *_TABLES, *_ADDITIONS, _STAMP]:
        connection.execute(statement)
    connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    write_options(connection, options)
    connection.executemany("INSERT INTO planned (x) VALUES (?)", [[json.dumps(x)] for x in planned])


def _from_version_1(connection: sqlite3.Connection) -> None:
    execute = connection.execute
    old = execute("SELECT id, x, status, source, error, arrival, y FROM runs").fetchall()
    (last_id,) = execute("SELECT coalesce(max(seq), 0) FROM sqlite_sequence").fetchone()
    for statement in ["DROP TABLE runs", *_TABLES]:
        execute(statement)
    execute("INSERT INTO sqlite_sequence VALUES ('runs', ?)", [last_id])
    for *kept, y in old:
        if kept[2] == "planned":
            execute("INSERT INTO planned VALUES (?, ?)", kept[:2])
        else:
            execute(
                "INSERT INTO runs (id, x, status, source, error, arrival, told) "
                "VALUES (?, ?, ?, ?, ?, ?, ?)",
                [*kept, json.dumps({} if y is None else {LATER_OPTIONS["objective"]: y})],
            )


def upgrade(connection: sqlite3.Connection) -> None:
    """To the present version, within the caller's transaction. Every run keeps its id."""
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version == 1:
        _from_version_1(connection)
    for statement in [*_ADDITIONS * (version < 3), _STAMP]:
        connection.execute(statement)
    stored = {name for (name,) in connection.execute("SELECT name FROM settings")}
    write_options(connection, {n: v for n, v in LATER_OPTIONS.items() if n not in stored})
