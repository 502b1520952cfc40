"""Running independent fits, here or on a cluster, and caching the result of each."""

import json
import os
import pickle
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import delayed
from tqdm import tqdm

from esmopt._support.atomic import atomic_write
from esmopt._support.parallel import as_finished
from esmopt.errors import (
    BackendError,
    IncompatibleError,
    TooLargeError,
    held_warnings,
    import_extra,
)
from esmopt.experiments.fingerprint import fingerprint

Row = dict[str, Any]

_CONNECT_SECONDS = 10


class Case(NamedTuple):
    """One unit of work: a call that returns rows of results, and the columns that label them.

    `each` has more labels for each of the rows, if their number is known.
    """

    labels: Row
    function: Callable[..., list[Row]]
    arguments: tuple[Any, ...]
    each: tuple[Row, ...] = ()

    def labelled(self, rows: list[Row]) -> list[Row]:
        """Return the rows with their labels. A failure stands for all of them."""
        rows = rows * len(self.each) if len(rows) < len(self.each) else rows
        each: Sequence[Row] = self.each or [{}] * len(rows)
        return [self.labels | own | row for own, row in zip(each, rows, strict=True)]


def run_cases(
    cases: Sequence[Case],
    *,
    n_jobs: int | None,
    scheduler: str | None,
    cache: str | os.PathLike[str] | None,
    progress: bool | None,
) -> pd.DataFrame:
    """Return the rows of all cases, in order. A case that fails gives a row with the reason."""
    files = {}
    if cache is not None:
        names = [fingerprint(case) for case in cases]
        files = {n: Path(cache, f"{name}.json") for n, name in enumerate(names) if name}
        if len(files) < len(cases):
            message = (
                f"{len(cases) - len(files)} fits are not cached, because their code uses an "
                "object that cannot be hashed, such as an open file. Give your parts plain "
                "values as fields."
            )
            warnings.warn(message, stacklevel=3)
    done = {number: rows for number, file in files.items() if (rows := _saved(file))}
    pending = {number: case for number, case in enumerate(cases) if number not in done}
    if scheduler is None:
        results = as_finished((delayed(_run)(*item) for item in pending.items()), n_jobs)
    else:
        results = _on_cluster(pending, scheduler, cache)
    hidden = None if progress is None else not progress
    with tqdm(total=len(cases), initial=len(done), unit="case", disable=hidden, leave=False) as bar:
        for number, text in results:
            done[number] = json.loads(text)
            # A failure may pass, as when a licence is missing, so it is tried again on resuming.
            is_kept = number in files and done[number][0].get("status") != "failed"
            if is_kept and not _save(files[number], text):
                files = {}
            bar.update()
    return pd.DataFrame([row for n, case in enumerate(cases) for row in case.labelled(done[n])])


def _run(number: int, case: Case) -> tuple[int, str]:
    began = time.perf_counter(), time.process_time()
    try:
        with held_warnings():
            return number, json.dumps(case.function(*case.arguments), default=np.generic.item)
    except Exception as error:
        seconds, cpu_seconds = np.subtract((time.perf_counter(), time.process_time()), began)
        return number, _failure(error, seconds=seconds, cpu_seconds=cpu_seconds)


def _failure(error: Exception, **times: float) -> str:
    statuses: dict[type, str] = {TooLargeError: "too_large", IncompatibleError: "incompatible"}
    status = statuses.get(type(error), "failed")
    reason = f"{type(error).__name__}: {error}" if status == "failed" else str(error)
    return json.dumps([{"status": status, "reason": reason} | times])


def _save(file: Path, text: str) -> bool:
    """Write a finished case. If that fails, warn and return False: the results matter more."""
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(file) as stream:
            stream.write(text.encode())
    except OSError as error:
        message = (
            f"The cache folder {file.parent} cannot be written ({error.strerror}). The run "
            "continues, but further results are not saved. Free some space, or pass another "
            "folder."
        )
        warnings.warn(message, stacklevel=4)
        return False
    return True


def _saved(file: Path) -> list[Row] | None:
    try:
        return json.loads(file.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None


def _on_cluster(pending: dict[int, Case], address: str, cache: Any) -> Iterator[tuple[int, str]]:
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler` and "
            "`dask worker`, or leave out the address to run here."
        ) from error
    import cloudpickle

    numbers = {}
    try:
        for number, case in pending.items():
            try:
                packed = cloudpickle.dumps(case)
            except Exception as error:
                yield number, _failure(_unsent(error))
            else:
                # Each task carries its own data, so the scheduler can rerun it if its worker dies.
                numbers[client.submit(_unpack_and_run, number, packed, pure=False)] = number
        for future in distributed.as_completed(list(numbers), loop=client.loop):
            try:
                yield future.result()
            except (CancelledError, OSError):
                raise
            except Exception as error:
                yield numbers[future], _failure(error)
    except Exception as error:
        saved = f"The finished fits are in {cache}, so the same call resumes from them."
        unsaved = "Pass cache=FOLDER (--cache), so that a later call can resume."
        raise BackendError(
            f"The Dask scheduler at {address} stopped answering. Start it again, or leave out the "
            f"address to run here. {unsaved if cache is None else saved}"
        ) from error
    finally:
        with suppress(OSError):
            client.close(timeout=_CONNECT_SECONDS)


def _unpack_and_run(number: int, packed: bytes) -> tuple[int, str]:
    try:
        case = pickle.loads(packed)
    except Exception as error:
        return number, _failure(_unsent(error))
    return _run(number, case)


def _unsent(error: Exception) -> BackendError:
    return BackendError(
        f"The case could not be sent to a worker ({type(error).__name__}: {error}). Install your "
        "own modules on every worker, and give your parts plain values as fields."
    )
