"""Small tables in HTML, Markdown and LaTeX, in which a user's names stay plain text."""

import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*`'-"},  # else an argument of \\, or part of a ligature
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}",
    "±": r"$\pm$", "−": "$-$", "×": r"$\times$", "≤": r"$\le$", "≥": r"$\ge$",
    "–": "--", "—": "---",
}  # fmt: skip

_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
"""The letters for which LaTeX has a command of the same name."""

_LATIN = re.compile("[ -~À-ÏÑ-ÝßÄ-ïñ-ýÿŁłŒœŠšŽžČčĆćŘřŚśŹźŻżŃńŇňŐőŰűĚěŮů]")
"""What LaTeX's default font encoding can set."""

_TERMINAL = 120
"""The characters of a line of text."""

_MARKDOWN_COLUMNS = 9
"""The most columns of a Markdown table."""

_PAGE_WIDTH = 74
"""The width of an article's page, in characters of a LaTeX table."""

_PAGE_LINES = 40
"""The lines of such a table that fit on a page."""

_WIDEST = 28
"""The width at which any cell is wrapped."""

_HEADING = 13
"""The width at which a heading of several words is wrapped."""


class Cell(NamedTuple):
    """A table's entry that may be bold."""

    text: str
    is_bold: bool = False


LabelledRows = Sequence[Sequence[Cell | str]]


def to_html(
    caption: str, header: Sequence[str], rows: LabelledRows, notes: Iterable[str] = ()
) -> str:
    """Return a table. It sets no colour, so it takes the notebook's light or dark theme."""

    def line(cells: Iterable[Cell | str], tag: str) -> str:
        texts = (_marked(cell, html.escape, "<b>{}</b>") for cell in cells)
        return f"<tr>{''.join(f'<{tag} style={_LEFT}>{text}</{tag}>' for text in texts)}</tr>"

    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    body = "".join(line(row, "td") for row in rows)
    title = f"<p><b>{html.escape(caption)}</b></p>"
    ending = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    # The classes keep MathJax from reading a dollar sign in a name as mathematics.
    table = f"<table>{head}<tbody>{body}</tbody></table>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{title}{table}{ending}</div>'


_LEFT = '"text-align: left"'


def fields_html(caption: str, fields: Mapping[str, Any], notes: Iterable[str] = ()) -> str:
    """Return a table of names and values."""
    rows = [[name, f"{v:.6g}" if isinstance(v, float) else str(v)] for name, v in fields.items()]
    return to_html(caption, [], rows, notes)


def frame_html(caption: str, frame: Any, number: str = "{:.3f}") -> str:
    """Return a DataFrame as a table, with its index as the first column."""

    def text(value: Any) -> str:
        return (
            ("–" if value != value else number.format(value))
            if isinstance(value, float)
            else str(value)
        )

    rows = [list(map(text, row)) for row in frame.itertuples()]
    return to_html(caption, [frame.index.name or "", *map(str, frame.columns)], rows)


def to_text(
    header: Sequence[str], groups: Sequence[LabelledRows], notes: Iterable[str] = ()
) -> str:
    """Return a plain table, cut into blocks that fit a terminal, followed by the notes."""
    lines = [[_marked(c, str, "{}") for c in row] for row in (header, *chain(*groups))]
    widths = [max(map(len, column)) + 1 for column in zip(*lines, strict=True)]
    blocks = (
        "\n".join("".join(line[n].rjust(widths[n]) for n in block)[1:] for line in lines)
        for block in _blocks(widths, _TERMINAL)
    )
    return "\n\n".join([*blocks, "\n".join(notes)])


def to_markdown(
    header: Sequence[str], groups: Sequence[LabelledRows], notes: Iterable[str] = ()
) -> str:
    """Return a table in GitHub's Markdown, cut into blocks that fit a page, and then the notes."""
    lines = [[_marked(c, _markdown, "**{}**") for c in row] for row in (header, *chain(*groups))]
    lines.insert(1, ["---"] + ["---:"] * (len(header) - 1))
    tables = (
        "\n".join(f"| {' | '.join(line[n] for n in block)} |" for line in lines)
        for block in _blocks([1] * len(header), _MARKDOWN_COLUMNS)
    )
    return "\n\n".join([*tables, *map(_markdown, notes)]) + "\n"


def to_latex(
    header: Sequence[str], groups: Sequence[LabelledRows], notes: Iterable[str] = ()
) -> str:
    """Return booktabs tables that fit a page, with a rule between groups of rows, and the notes.

    A long name is wrapped. A table that is still too wide or too long is cut into several.
    """
    columns = list(zip(*([_marked(c, str, "{}") for c in r] for r in chain(*groups)), strict=True))
    widths = [max(map(len, column)) for column in columns]
    for n, name in enumerate(header):
        longest = max(min(len(name), _HEADING), *map(len, name.split() or [""]))
        widths[n] = min(max(widths[n], longest), _WIDEST)

    def cell(entry: Cell | str, n: int) -> str:
        text = _marked(entry, str, "{}")
        if len(text) <= widths[n]:
            return _marked(entry, _latex, r"\textbf{{{}}}")
        wrapped = r" \\ ".join(map(_latex, textwrap.wrap(text, widths[n])))
        return f"\\shortstack[{'r' if n else 'l'}]{{{wrapped}}}"

    def table(block: list[int], page: Sequence[LabelledRows]) -> str:
        body = "\\midrule\n".join(
            "".join(" & ".join(cell(row[n], n) for n in block) + " \\\\\n" for row in rows)
            for rows in ([header], *page)
        )
        head = f"\\noindent\\begin{{tabular}}{{l{'r' * (len(block) - 1)}}}\n\\toprule\n"
        return f"{head}{body}\\bottomrule\n\\end{{tabular}}\\par\\medskip\n"

    first, *rest = groups
    length = max(_PAGE_LINES // math.ceil(max(map(len, columns[0])) / (widths[0] or 1)), 1)
    pages: list[list[LabelledRows]] = [
        [first[n : n + length]] for n in range(0, len(first), length)
    ]
    pages[-1] += rest
    blocks = _blocks([width + 2 for width in widths], _PAGE_WIDTH)
    tables = "".join(table(block, page) for block in blocks for page in pages)
    ending = "".join(f"\\noindent {_latex(note)}\\par\n" for note in notes)
    return f"{{\\footnotesize\\setlength{{\\tabcolsep}}{{4pt}}\\raggedright\n{tables}{ending}}}\n"


def _blocks(widths: Sequence[int], room: int) -> list[list[int]]:
    """Divide the columns into blocks that each fit the `room`, and each begin with the first."""
    blocks = [[0]]
    for n in range(1, len(widths)):
        if len(blocks[-1]) > 1 and sum(widths[k] for k in blocks[-1]) + widths[n] > room:
            blocks.append([0])
        blocks[-1].append(n)
    return blocks


def _marked(cell: Cell | str, escape: Any, bold: str) -> str:
    text, is_bold = (cell, False) if isinstance(cell, str) else cell
    return bold.format(escape(text)) if is_bold else escape(text)


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|#~&$]", r"\\\g<0>", " ".join(text.split()))


def _latex(text: str) -> str:
    return "".join(map(_latex_sign, unicodedata.normalize("NFC", " ".join(text.split()))))


def _latex_sign(sign: str) -> str:
    if sign in _LATEX or _LATIN.match(sign):
        return _LATEX.get(sign, sign)
    if sign in _GREEK:
        name = unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name if sign.islower() else name.capitalize()}$"
    return f"{{[}}U+{ord(sign):04X}{{]}}"
