"""The Python in the README, the manual and the notebooks runs as written."""

import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def code_of(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("notebooks/*.ipynb")),
]


@pytest.mark.parametrize("path", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_page_runs_and_prints(path, capsys):
    namespace = {"__name__": "page"}
    for code in code_of(path):
        exec(compile(code, path.name, "exec", dont_inherit=True), namespace)
    printed = capsys.readouterr().out
    assert printed
    assert not re.search(r"\bnan\b", printed)
