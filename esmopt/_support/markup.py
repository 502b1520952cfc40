"""Small tables in HTML, Markdown and LaTeX, in which a user's names stay plain text."""

import html
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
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


class Cell(NamedTuple):
    """A table's entry that may be bold."""

    text: str
    is_bold: bool = False


Rows = Sequence[Sequence[Cell | str]]


def to_html(caption: str, header: Sequence[str], rows: Rows, notes: Iterable[str] = ()) -> str:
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


def to_markdown(header: Sequence[str], rows: Rows, notes: Iterable[str] = ()) -> str:
    """Return a table in GitHub's Markdown, followed by the notes."""
    lines = [[_marked(cell, _markdown, "**{}**") for cell in row] for row in (header, *rows)]
    lines.insert(1, ["---"] + ["---:"] * (len(header) - 1))
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return "\n\n".join([table, *map(_markdown, notes)]) + "\n"


def to_latex(header: Sequence[str], groups: Sequence[Rows], notes: Iterable[str] = ()) -> str:
    """Return a booktabs table with a rule between the groups of rows, followed by the notes."""

    def line(cells: Iterable[Cell | str]) -> str:
        return " & ".join(_marked(cell, _latex, r"\textbf{{{}}}") for cell in cells) + " \\\\\n"

    body = "\\midrule\n".join("".join(map(line, rows)) for rows in ([header], *groups))
    table = f"\\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}\n\\toprule\n{body}\\bottomrule\n"
    ending = "".join(f"\\par{{\\footnotesize {_latex(note)}}}\n" for note in notes)
    return f"{table}\\end{{tabular}}\n{ending}"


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
