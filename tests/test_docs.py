import re
import shlex
from pathlib import Path

import pyro
import pytest
from typer.testing import CliRunner

import pyro_rbf_boed as boed
from pyro_rbf_boed.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```", re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if CODE.search(p.read_text("utf-8"))], ids=lambda p: p.name)
def test_the_code_runs_without_warnings_of_ours(page, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    with pyro.get_param_store().scope():
        exec("\n".join(CODE.findall(page.read_text("utf-8"))), {"__name__": "docs"})
    assert not [str(w.message) for w in recwarn if w.category.__module__.startswith("pyro_rbf_boed")]


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))]
    assert links and not [link for page, link in links if not (page.parent / link).exists()]


def test_the_api_reference_has_every_public_name():
    listed = set(re.findall(r"^\.\. auto\w+:: (\w+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M))
    public = {name for module in (boed, boed.imr) for name in module.__all__ if callable(getattr(module, name))}
    public |= {name for name, x in vars(boed.problems).items() if getattr(x, "__module__", "").endswith("problems")}
    assert listed == {name for name in public if not name.startswith("_")}


@pytest.mark.slow
def test_the_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = dict.fromkeys(
        x for page in PAGES for x in re.findall(r"^pyro-rbf-boed (.*)", page.read_text("utf-8"), re.M)
    )
    results = {command: CliRunner().invoke(app, shlex.split(command)) for command in commands}
    assert results and not {command: result.output for command, result in results.items() if result.exit_code}
