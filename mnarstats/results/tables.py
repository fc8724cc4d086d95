"""statsmodels' tables, with text that stays text in HTML, LaTeX and CSV."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
_LATEX = {
    **{character: "\\" + character for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row's closing backslashes, a bracket would be read as a length.
    "[": "{[}",
    "]": "{]}",
}
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?")


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _csv(rows: Sequence[Sequence[str]]) -> str:
    def inert(cell: str) -> str:
        # A leading apostrophe stops a spreadsheet from running the cell as a formula.
        runs = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
        return "'" + cell if runs else cell

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([map(inert, row) for row in rows])
    return out.getvalue().rstrip("\n")


class Table(SimpleTable):
    """A titled table of strings; `aligns` has an "l" or "r" for each column."""

    def __init__(
        self, title: str, header: list[str] | None, rows: list[list[str]], aligns: str
    ) -> None:
        self._parts = title, header, rows, aligns
        widths = [
            max(map(len, column)) for column in zip(*rows, *[header] * bool(header), strict=True)
        ]
        spare = max(WIDTH - sum(widths) - len(widths) + 1, 0)
        right = [j for j, align in enumerate(aligns) if align == "r"] or [len(aligns) - 1]
        for turn in range(spare):
            widths[right[turn % len(right)]] += 1
        text = {"data_aligns": aligns, "header_align": "r", "colwidths": widths}
        lines = "\n".join(line.center(WIDTH) for line in textwrap.wrap(title, WIDTH))
        super().__init__(rows, header, title=lines, txt_fmt=text)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), self._parts

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        title, header, rows, aligns = self._parts
        return SimpleTable(
            [[escape(cell) for cell in row] for row in rows],
            header and [escape(cell) for cell in header],
            title=escape(title),
            ltx_fmt={"replacements": {}, "data_aligns": aligns},
        )

    def as_html(self, **formats: Any) -> str:
        """Render as HTML."""
        return str(self._escaped(html.escape).as_html(**formats))

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        """Render as a LaTeX tabular, which needs the booktabs package."""
        table = self._escaped(_latex)
        title, table.title = table.title, ""  # statsmodels would hide it in a comment.
        body = rf"\textbf{{{title}}}" + "\n\n" + table.as_latex_tabular(False, **formats)
        return f"\\begin{{center}}\n{body}\n\\end{{center}}" if center else body

    def as_csv(self, **formats: Any) -> str:
        """Render as CSV."""
        title, header, rows, _ = self._parts
        cells = [[cell.strip() for cell in row] for row in ([header] if header else []) + rows]
        return _csv([[title], *cells])


class NotedSummary(Summary):
    """Tables followed by numbered notes."""

    def __init__(self, tables: list[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = tables
        self._notes = [f"[{number}] {note}" for number, note in enumerate(notes, 1)]
        if notes:
            wrap = textwrap.TextWrapper(WIDTH, subsequent_indent="    ", break_on_hyphens=False)
            self.extra_txt = "\n".join(["Notes:", *map(wrap.fill, self._notes)])

    def as_text(self) -> str:
        """Render as plain text."""
        return "\n\n".join(filter(None, [*map(str, self.tables), self.extra_txt]))

    def as_html(self) -> str:
        """Render as HTML."""
        notes = [f"<p>{html.escape(note, quote=False)}</p>" for note in self._notes]
        return "\n".join([table.as_html() for table in self.tables] + notes)

    def as_latex(self) -> str:
        """Render as LaTeX, which needs the booktabs package."""
        tables = [table.as_latex_tabular() for table in self.tables]
        return "\n\n".join(tables + [_latex(note) for note in self._notes])

    def as_csv(self) -> str:
        """Render as CSV."""
        notes = _csv([[note] for note in self._notes])
        return "\n\n".join([*(table.as_csv() for table in self.tables), notes])
