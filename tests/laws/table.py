"""The manual's table of what works with what. To write it anew: `python -m tests.laws.table`."""

from pathlib import Path

from tests.laws.cells import Cell, cell_of, streams
from tests.laws.features import FEATURES
from tests.laws.models import MODELS

PAGE = Path(__file__).parents[2] / "docs" / "combinations.md"
WORKS, REFUSED, MEANINGLESS = "✓", "no", ""
COLUMNS = [feature for feature in FEATURES if feature != "plain"]


def _line(cells):
    return f"| {' | '.join(cells)} |"


HEADING = f"{_line(['Model', *COLUMNS, 'stream'])}\n|{'---|' * (len(COLUMNS) + 2)}\n"


def line_of(model):
    """Ask emjax which features a model takes."""
    found = [cell_of(model, feature) for feature in COLUMNS]
    marks = [WORKS if isinstance(c, Cell) else REFUSED if c else MEANINGLESS for c in found]
    return _line([model, *marks, WORKS if streams(cell_of(model, "plain")) else REFUSED])


def _parts():
    """Split the page into what comes before the table's lines, those lines, and the rest."""
    before, _, rest = PAGE.read_text(encoding="utf-8").partition("| Model |")
    table, _, after = rest.partition("\n\n")
    return before, table.splitlines()[2:], after


def published_cells():
    """List the pairs of a model and a feature that the manual says work."""
    cells = []
    for line in _parts()[1]:
        model, *marks = (cell.strip() for cell in line.split("|")[1:-1])
        working = [feature for feature, mark in zip(COLUMNS, marks) if mark == WORKS]
        cells += [(model, feature) for feature in ("plain", *working)]
    return cells


if __name__ == "__main__":
    before, _, after = _parts()
    lines = "\n".join(map(line_of, MODELS))
    PAGE.write_text(f"{before}{HEADING}{lines}\n\n{after}", encoding="utf-8")
