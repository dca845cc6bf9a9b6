"""The output of a section of the study: tables, charts and failed claims."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

DOCS = Path(__file__).resolve().parents[2] / "docs"


class Report:
    def __init__(self, images: Path) -> None:
        self.images = images
        self.tables: dict[str, str] = {}
        self.failures: list[str] = []

    def add_table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        self.tables[name] = "".join(
            f"| {' | '.join(map(_format_cell, line))} |\n" for line in lines
        )

    def expect(self, holds: bool, claim: str) -> None:
        if not holds:
            self.failures.append(claim)

    @contextmanager
    def draw_chart(self, name: str) -> Iterator[Any]:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 3.6), dpi=110, layout="constrained")
        axes = figure.subplots()
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        yield axes
        figure.savefig(self.images / f"accuracy-{name}.png", metadata={"Software": None})

    def update_page(self, page: str) -> str:
        """The page with each of our tables between its two markers."""
        for name, table in self.tables.items():
            slot = re.search(rf"<!-- table: {name} -->\n(.*?)<!-- end -->", page, re.DOTALL)
            if slot is None:
                raise ValueError(f"the page has no markers for the table {name}")
            page = f"{page[: slot.start(1)]}\n{table}\n{page[slot.end(1) :]}"
        return page


def _format_cell(value: object) -> str:
    return f"{value:,}" if isinstance(value, int) else str(value).replace("|", "\\|")
