"""Every example, and every snippet of the manual, runs as written. Pictures have a test of their own."""

import re
import shlex
from pathlib import Path

import pytest

from meshtailor.cli.examples import descriptions
from meshtailor.cli.main import main
from support_cases import ROOT, summary_in

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("name", descriptions())
def test_example(name):
    assert main(["example", name]) == 0
    fewer = ["--set", "sampling.samples=32"] * bool(
        re.search(r"^samples =", Path(f"{name}.toml").read_text(), re.M)
    )
    assert main(["run", f"{name}.toml", "--no-plots", *fewer]) == 0
    summary = summary_in(Path("results", name))
    assert summary["converged"] and summary["warnings"] == []


@pytest.mark.parametrize(
    "page", [page for page in PAGES if re.search("```(python|toml|sh)", page.read_text())], ids=name_of
)
def test_snippets(page):
    for language, title, text in BLOCK.findall(page.read_text()):
        if title:
            Path(title).write_text(text)
        elif language == "python":
            exec(compile(text, str(page), "exec"), {})
        elif language == "toml":
            Path("snippet.toml").write_text(text)
            assert main(["run", "snippet.toml", "--no-plots", "--overwrite"]) == 0, text
        elif language == "sh":
            for line in re.findall(r"^(?:mpirun -n \d+ )?meshtailor (.*)", text, re.MULTILINE):
                words = shlex.split(line, comments=True)
                assert main(words + ["--no-plots"] * (words[0] == "run")) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_scripts_exist(page):
    text = page.read_text()
    targets = [page.parent / link for link in re.findall(r"\]\((?!https?:)([^)#]+)", text)]
    targets += [ROOT / script for script in re.findall(r"\b(scripts/[\w/]+\.(?:py|sh|toml))", text)]
    assert [target for target in targets if not target.exists()] == []
