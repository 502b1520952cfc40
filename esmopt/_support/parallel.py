"""Running independent tasks on whichever joblib back end is in force."""

from collections.abc import Iterable
from typing import Any

from joblib import Parallel


def as_finished(tasks: Iterable[Any], n_jobs: int | None) -> Iterable[Any]:
    """Yield the results of joblib's `delayed` tasks as they finish, if the back end allows it."""
    try:
        parallel = Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
    except ValueError:
        # The multiprocessing back end has no generators. Any other mistake is raised again here.
        parallel = Parallel(n_jobs, batch_size=1)
    return parallel(tasks)
