"""The store: a persistent cache of finished simulations in one SQLite file."""

import json
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import FormatError
from ..io.files import check_version
from ..outputs.layout import OutputLayout

FORMAT_VERSION = 2
"""In version 1, a run's ``shape`` column is a JSON list. In version 2 it may be an object with a shape and a layout."""
_APPLICATION_ID = int.from_bytes(b"BOED")
_KIND = "key"  # the first release's descriptions do not say which kind they are
_SCHEMA = (
    "CREATE TABLE simulators (id INTEGER PRIMARY KEY, description TEXT NOT NULL, tallies TEXT NOT NULL)",
    "CREATE TABLE simulations (simulator INTEGER NOT NULL, inputs TEXT NOT NULL, shape TEXT NOT NULL,"
    " outputs BLOB NOT NULL, PRIMARY KEY (simulator, inputs))",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


class Entry(NamedTuple):
    """The store's record of one simulator: its row id ``number``, and the ``description`` that is its key."""

    number: int
    description: dict[str, str | int]
    bookkeeping: list[str]
    """The paths in ``description`` that the simulator changed as it ran, such as a call counter's."""
    is_of_first_release: bool


class StoredRun(NamedTuple):
    """The readings of one run, and their layout unless they were one real array without names."""

    values: NDArray
    layout: OutputLayout | None

    @classmethod
    def decode(cls, shape: str, data: bytes) -> "StoredRun":
        """Read the columns ``shape`` and ``outputs`` of a row."""
        if isinstance(described := json.loads(shape), list):
            return cls(np.frombuffer(data, "<f8").reshape(described), None)
        return cls(np.frombuffer(data, "<f8").reshape(described["shape"]), OutputLayout.from_json(described["layout"]))


class Store:
    """A SQLite file of outputs, keyed by simulator, parameters and design. Several processes may share one.

    Every write is its own transaction, so a kill or a full disk loses nothing already saved.
    """

    def __init__(self, path: str | os.PathLike) -> None:
        self.path = Path(path).expanduser().absolute()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self.path.is_file():
            # SQLite may write while opening a database, so turn away other programs' files first.
            with self.path.open("rb") as file:
                header = file.read(72)
            if header:
                self._check(int.from_bytes(header[68:72]), int.from_bytes(header[60:64]))
        with self._transaction() as db:
            if db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0:
                for statement in _SCHEMA:
                    db.execute(statement)
            elif db.execute("PRAGMA quick_check").fetchone()[0] != "ok":
                raise sqlite3.DatabaseError("it fails SQLite's integrity check")

    def _check(self, application: int, version: int) -> None:
        if application != _APPLICATION_ID:
            raise FormatError(f"{self.path} is not a simulation store, or is corrupt. Choose another path.")
        check_version(self.path, version, FORMAT_VERSION)

    @contextmanager
    def _transaction(self, write: bool = True) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, timeout=120, isolation_level=None)) as db:
                db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield db
                db.execute("COMMIT")
        except sqlite3.OperationalError as error:
            raise OSError(
                f"Cannot use the store {self.path}: {error}. What it already holds is safe; check the "
                "free space and the permissions, then run again."
            ) from error
        except sqlite3.DatabaseError as error:
            raise FormatError(f"The store {self.path} is corrupt ({error}). It was left untouched.") from error

    def __len__(self) -> int:
        with self._transaction(write=False) as db:
            return db.execute("SELECT count(*) FROM simulations").fetchone()[0]

    def entries(self) -> list[Entry]:
        """The entries of all the simulators in the store, oldest first."""
        with self._transaction(write=False) as db:
            rows = db.execute("SELECT id, description, tallies FROM simulators ORDER BY id").fetchall()
        found = [(number, json.loads(description), json.loads(paths)) for number, description, paths in rows]
        return [Entry(number, x, paths, x.pop(_KIND, None) is None) for number, x, paths in found]

    def add(self, parts: Mapping[str, str], shared: bool) -> int:
        """Add an entry with the key ``parts``, and return its number. If ``shared``, reuse one that has that key."""
        description = json.dumps({_KIND: 2, **parts}, sort_keys=True)
        with self._transaction() as db:
            known = db.execute("SELECT id FROM simulators WHERE description = ?", [description]).fetchone()
            query = "INSERT INTO simulators (description, tallies) VALUES (?, '[]')"
            return known[0] if known and shared else db.execute(query, [description]).lastrowid or 0

    def ignore(self, simulator: int, tallies: Sequence[str]) -> None:
        """Add the paths ``tallies`` to the ``bookkeeping`` of the entry whose number is ``simulator``."""
        with self._transaction() as db:
            (known,) = db.execute("SELECT tallies FROM simulators WHERE id = ?", [simulator]).fetchone()
            merged = json.dumps(sorted({*json.loads(known), *tallies}))
            db.execute("UPDATE simulators SET tallies = ? WHERE id = ?", [merged, simulator])

    def get(self, simulator: int, inputs: Sequence[str]) -> list[StoredRun | None]:
        """The outputs saved for each of ``inputs`` in the entry whose number is ``simulator``; None where absent."""
        query = "SELECT shape, outputs FROM simulations WHERE simulator = ? AND inputs = ?"
        with self._transaction(write=False) as db:
            found = [db.execute(query, [simulator, key]).fetchone() for key in inputs]
        return [row and StoredRun.decode(*row) for row in found]

    def put(self, simulator: int, inputs: Sequence[str], outputs: NDArray, layout: OutputLayout | None = None) -> None:
        """Save ``outputs`` [N, ...], one row for each of ``inputs``."""
        shape = json.dumps(outputs.shape[1:] if layout is None else {"shape": outputs.shape[1:], "layout": layout})
        rows = [(simulator, key, shape, row.astype("<f8").tobytes()) for key, row in zip(inputs, outputs)]
        with self._transaction() as db:
            db.executemany("INSERT OR IGNORE INTO simulations VALUES (?, ?, ?, ?)", rows)
            if layout is not None:  # a store stays at version 1, for older releases to read, until it holds a layout
                db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
