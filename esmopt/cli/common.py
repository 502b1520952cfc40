"""What the commands share: checking where output goes, and printing."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from esmopt.cli.messages import printable
from esmopt.errors import InputError


def check_output(output: str | None, *inputs: str | None, flag: str = "-o") -> None:
    """Refuse, before any work is done, an output that cannot be written or is also an input."""
    if output is None:
        return
    path = Path(output)
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{output} is not a file in an existing folder. Choose another {flag}.")
    existing = [name for name in inputs if name and Path(name).exists()]
    if path.exists() and any(map(path.samefile, existing)):
        raise InputError(f"{output} is also an input, and would be lost. Choose another {flag}.")


def report(arguments: Namespace, text: str, data: Any) -> None:
    """Print a report as text, or as JSON if that was asked for."""
    if arguments.json:
        print(json.dumps(data, indent=2, default=_plain))
    else:
        encoding = sys.stdout.encoding or "utf-8"
        print(printable(text).encode(encoding, "replace").decode(encoding))


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return json.loads(value.to_json(orient="records", double_precision=15))
    return value.tolist()
