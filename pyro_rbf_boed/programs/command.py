"""``Command``: a program with an input deck, as a simulator."""

import errno
import hashlib
import os
import re
import shutil
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path, PurePath

import numpy as np
from torch import Tensor

from .._utils.tensors import Labelled, all_finite, check_count
from ..outputs.reading import read_run
from ..simulation.external import External, RunError, Shapes, Value, check_timeout
from ..simulation.failures import explain_nan
from ..simulation.keys.fingerprint import file_content, fingerprint
from .deck import Deck, Files, inside
from .process import STDERR, STDOUT, run_program, stop_all
from .results import read_outputs
from .templates import fields_of, fill

_SCRIPTS = ".py", ".sh", ".bash", ".r", ".jl", ".m", ".pl", ".rb", ".lua", ".js", ".jar", ".awk", ".tcl"
_NAMED = "argument files"  # the part of the key
_TAIL = 400  # characters


class Command(External):
    """A simulator that runs a program once for each run, in a private folder and with no shell.

    A field such as ``${rate}``, in an argument or in one of the ``files``, is replaced by that parameter or design
    variable: a number with 17 digits, or an option's name. ``${x[2]}`` is one element of a vector, and ``${x}`` all of
    them. With ``random=True`` there is also ``${seed}``. Other dollar signs are left alone, and ``$${name}`` gives
    ``${name}``.

    A bad exit, a timeout, or output that is missing, short or not finite fails that run alone. Its folder is kept, and
    named in the report with the end of its standard error. Other folders are removed. A store's key covers the
    program, the arguments, the files and the reader, so an edit to any of them reruns.

    Args:
        args: the program and its arguments. It is sought among the ``files``, and then as a shell would.
        files: the input files or folders, by their names in a run's folder. Text files have their fields filled.
        read: where the outputs are: by default the standard output; or a file's name; or a function of the folder, a
            ``Path``, that returns them. Numbers, a table, JSON and lines of ``name = value`` need no function.
        columns: the names, or positions from 0, of the outputs to keep; by default all.
        copy: further files or folders, which are copied whatever they hold.
        stdin: one of the ``files``, to be the standard input.
        env: further environment variables, whose values may have fields.
        timeout: seconds, after which the program and its children are killed.
        size: the number of outputs of a run. By default a run is short if it gives fewer than most have so far.
        folder: where the runs' folders are made; by default the system's place for temporary files.

    >>> import sys
    >>> Command([sys.executable, "-c", "print(2 * ${x})"])(x=0.25)
    array([0.5])
    """

    def __init__(
        self,
        args: Sequence[str | os.PathLike],
        files: Files = (),
        read: str | os.PathLike | Callable[[Path], Labelled] | None = None,
        *,
        columns: Sequence[str | int] | str | int = (),
        copy: Files = (),
        stdin: str | None = None,
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
        size: int | None = None,
        folder: str | os.PathLike | None = None,
    ) -> None:
        if isinstance(args, str | os.PathLike) or not args:
            raise TypeError(f"There is no shell, so give the program and its arguments as a list, not {args!r}.")
        check_count("size", 1 if size is None else size)
        self.deck, self.timeout, self.size = Deck(files, copy), check_timeout(timeout), size
        self.read = read if callable(read) else inside(STDOUT if read is None else read)
        self.columns = [columns] if isinstance(columns, str | int) else list(columns)
        self.stdin, self.env = stdin, {name: str(x) for name, x in (env or {}).items()}
        self.folder = None if folder is None else Path(folder).absolute()
        if callable(read) and self.columns:
            raise ValueError(
                "columns selects from a file that the package reads. A function returns only what it wants."
            )
        own, (program, *rest) = {x.name: x.source for x in self.deck}, map(str, args)
        if stdin is not None and PurePath(stdin) not in own:
            raise ValueError(f"stdin must be one of the files {list(map(str, own))}, not {stdin!r}.")
        self.args = [_program(program, own), *(_script(x, own) for x in rest)]
        self._sizes: dict[tuple, Counter[int]] = defaultdict(Counter)

    def _unused(self, shapes: Shapes) -> list[str]:
        used = {x for where, text in self._texts() for x in fields_of(text, shapes, where, self.env)}

        def is_used(name: str, shape: tuple[int, ...] | None) -> bool:
            if shape is None or not shape:
                return any(name == x for x, _ in used)
            return (name, None) in used or all((name, index) in used for index in np.ndindex(shape))

        return [name for name, shape in shapes.items() if not is_used(name, shape)]

    def _texts(self) -> Iterator[tuple[str, str]]:
        """Yield ``(where, text)`` for each argument, environment variable and file that may hold fields."""
        yield from ((f"The argument {x!r:.60}", x) for x in self.args[1:])
        yield from ((f"The environment variable {name}", x) for name, x in self.env.items())
        yield from ((str(x.source), text) for x in self.deck if (text := x.template()) is not None)

    def _run(self, values: Mapping[str, Value], timeout: float | None) -> Labelled:
        shapes = {name: np.shape(x) for name, x in values.items()}
        self._unused(shapes)  # a template may have been edited since it was checked
        if self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
        folder, is_kept = Path(tempfile.mkdtemp(prefix="boed-run-", dir=self.folder)), False
        try:
            self.deck.write(folder, values)
            if not callable(self.read) and (folder / self.read).exists():  # an old result came with the deck
                os.utime(folder / self.read, (0, 0))
            args = [str(folder / self.args[0]), *(fill(x, values) for x in self.args[1:])]
            env = {name: fill(x, values) for name, x in self.env.items()}
            try:
                status = run_program(args, folder, env, self.stdin, timeout, self)
            except OSError as error:
                hint = " A script needs a first line such as #!/bin/sh." * (error.errno == errno.ENOEXEC)
                raise RunError(f"{self._name} could not be started: {error.strerror}.{hint}") from error
            try:
                outputs, numbers = self._outputs(folder, status, timeout, tuple(shapes.items()))
            except RunError as error:
                is_kept = True
                raise RunError(f"{self._name} {error}. {_evidence(folder)}") from error.__cause__
            # A NaN is the program's answer, and is stored, where a run that raised is tried again.
            is_kept = not all_finite(numbers) and explain_nan(f"from {self._name}. {_evidence(folder)}")
            return outputs
        finally:
            if not is_kept:
                shutil.rmtree(folder, ignore_errors=True)

    def _outputs(self, folder: Path, status: int | None, timeout: float | None, kind: tuple) -> tuple[Labelled, Tensor]:
        """The outputs of a run that ended with ``status``, and their numbers. ``kind`` is the shapes of its inputs."""
        if status is None:
            raise RunError(f"timed out after {timeout:g} s")
        if status:
            raise RunError(f"exited with status {status}" if status > 0 else f"was killed by signal {-status}")
        if not callable(self.read) and (path := folder / self.read).exists() and not path.stat().st_mtime:
            raise RunError(f"did not write {self.read}, which is still the deck's own copy")
        try:
            outputs = self.read(folder) if callable(self.read) else read_outputs(folder / self.read, self.columns)
            count = (numbers := read_run(outputs).values).numel()
        except Exception as error:
            where = "" if callable(self.read) else f" in {self.read}"
            raise RunError(f"left no outputs that could be read{where} ({type(error).__name__}: {error})") from error
        seen = self._sizes[kind]
        seen[count] += 1
        usual = self.size or max(seen, key=lambda size: (seen[size], size))
        if count < max(usual, 1) or (self.size and count > usual):
            raise RunError(f"gave {count} outputs, not {usual}")
        return outputs, numbers

    def _key(self) -> dict[str, object]:
        # Only digests go in: the hasher would take a bare name for a file, and have the store check itself by a rerun.
        deck = [(str(x.name), x.is_filled, file_content(x.source)) for x in self.deck]
        reader = sorted(fingerprint(self.read).parts.items()) if callable(self.read) else str(self.read)
        program = file_content(self.args[0]) if os.path.isabs(self.args[0]) else ""
        paths = [path for x in (*self.args[1:], *self.env.values()) for path in _absolute_paths(x)]
        return {
            "program": _digest(self.args[0], program),
            "arguments": _digest(self.args[1:], self.env, self.stdin),
            "files": _digest(deck),
            "reader": _digest(reader, self.columns, self.size),
            _NAMED: [_digest(file_content(x)) for x in paths],
        }

    def _is_written(self, path: str) -> bool:
        return _NAMED in path

    def _stop(self) -> None:
        stop_all(self)

    @property
    def _name(self) -> str:
        return PurePath(self.args[0]).name

    def __repr__(self) -> str:
        return f"Command({self._name!r})"


def _program(name: str, own: Mapping[PurePath, Path]) -> str:
    """The program's absolute path; or its name in a run's folder, if it is one of the deck's ``own`` files."""
    if PurePath(name) in own and os.access(own[PurePath(name)], os.X_OK):
        return str(PurePath(name))
    if PurePath(name) in own or (os.path.isfile(name) and not shutil.which(name)):
        raise PermissionError(
            f"{name!r} cannot be run as it is. Make it executable and give its path, or its interpreter."
        )
    if (found := shutil.which(name)) is None:
        raise FileNotFoundError(f"There is no program {name!r}, among the files or on the PATH.")
    return os.path.abspath(found)


def _script(argument: str, own: Mapping[PurePath, Path]) -> str:
    """Make ``argument`` absolute if it names a script outside the deck, since a run starts in another folder."""
    is_script = argument.lower().endswith(_SCRIPTS) and PurePath(argument) not in own and os.path.isfile(argument)
    return os.path.abspath(argument) if is_script else argument


def _absolute_paths(argument: str) -> list[str]:
    """The possible absolute paths in an ``argument``: all of it after any flag, or parts, as in a shell command."""
    whole, quoted = re.sub(r"^(.*=|-\w|@)", "", argument), re.findall(r"""(?<=['"])/[^'"]+(?=['"])""", argument)
    parts = re.findall(r"""(?<![\w.)}])/[^\s'"`;:,|&<>()]+""", argument)
    return sorted({x for x in (whole, *quoted, *parts) if os.path.isabs(x)})


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode("utf-8", "backslashreplace")).hexdigest()[:32]


def _evidence(folder: Path) -> str:
    """Sentences that name a failed run's ``folder``, and quote the end of its standard error."""
    tail = b""
    if (path := folder / STDERR).is_file():
        with open(path, "rb") as file:
            file.seek(max(path.stat().st_size - _TAIL, 0))
            tail = file.read().strip()
    return f"Its folder is {folder}" + f", and its standard error ends {tail.decode('utf-8', 'replace')!r}" * bool(tail)
