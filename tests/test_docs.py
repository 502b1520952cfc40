"""Runs each page's ```python blocks, and the commands of its ```bash blocks, in order."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from esmopt.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := BLOCK.findall(page.read_text(encoding="utf-8")))
}


@pytest.mark.filterwarnings("error::esmopt.errors.DegenerateEllipsoidWarning")
@pytest.mark.parametrize("page", PAGES)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    namespace = {"__name__": "example"}
    for language, code in PAGES[page]:
        if language == "python":
            exec(compile(code, page, "exec"), namespace)
            continue
        for line in code.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert (program, main(arguments)) == ("esmopt", 0)


def test_the_readme_prints_what_its_comments_say(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    printed = []
    namespace = {"print": lambda *values: printed.append(" ".join(map(str, values)))}
    code = "\n".join(code for language, code in PAGES["README.md"] if language == "python")
    exec(compile(code, "README.md", "exec"), namespace)
    comments = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert len(comments) == len(printed) >= 4
    for comment, output in zip(comments, printed, strict=True):
        assert re.match(re.escape(output) + "($|[: ])", comment)
