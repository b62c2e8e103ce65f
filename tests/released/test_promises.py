"""A program written against a release keeps working. Nothing here is edited to suit a later one."""

import json
import runpy
from pathlib import Path

import pyro
import pytest

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text("utf-8")) for path in sorted(HERE.glob("*.json"))}
# Each has had a better default since the first release, and still takes the old one.
NEW_DEFAULTS = {
    ("pyro_rbf_boed.estimate_eig", "method"),
    ("pyro_rbf_boed.optimize_design", "num_evaluations"),
    *((path, "num_pilot") for path in RELEASES["2001dc4"]),
}
# "auto" is still "bayes" for one or two variables with continuous outcomes, and whenever a budgetless call limits it.
LATER_DEFAULTS = {("pyro_rbf_boed.optimize_design", "strategy")}


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_flag_and_argument_is_still_there(release):
    new_defaults = LATER_DEFAULTS | (NEW_DEFAULTS if release == "2001dc4" else set())
    current, broken = runpy.run_path(str(HERE / "surface.py"))["surface"](), []
    for path, before in RELEASES[release].items():
        if path not in current:
            broken.append(path)
        elif before is not None:
            now = {name: (i, kind, default) for i, (name, kind, default) in enumerate(current[path])}
            old = {name for name, _, _ in before}
            broken += [(path, x) for x, (_, kind, d) in now.items() if x not in old and d is None and "VAR" not in kind]
            for i, (name, kind, default) in enumerate(before):
                if "VAR" in kind:
                    fits = kind in [x[1] for x in now.values()]
                else:
                    fits = name in now and (kind == "KEYWORD_ONLY" or now[name][:2] == (i, kind))
                    fits = fits and (default in (None, now[name][2]) or (path, name) in new_defaults)
                broken += [] if fits else [(path, name)]
    assert not broken


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pyro_rbf_boed.BOEDWarning")
@pytest.mark.parametrize("program", sorted(HERE.glob("manual_*.py")), ids=lambda path: path.stem)
def test_the_released_manual_runs(program, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pyro.get_param_store().scope():
        runpy.run_path(str(program))
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed.split()
