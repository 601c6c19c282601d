"""Run many independent tasks: here, in local processes (joblib), or on a Dask cluster."""

import time
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import joblib
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from qlbayes.errors import DataError, FitWarning, check_count

QUICK = 5.0  # seconds of work that are not worth starting processes for


@dataclass(frozen=True)
class Failure:
    """A task's result when it has none. `lost` means that its workers kept dying."""

    reason: str
    lost: bool = False


@dataclass(frozen=True)
class Runner:
    client: Any
    workers: int | None
    progress: bool

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_count("workers", self.workers)
        if self.client is not None and (self.workers or not hasattr(self.client, "scheduler_info")):
            raise DataError("client must be a dask.distributed.Client, given without workers=.")

    def run(
        self,
        function: Callable[[Any], Any],
        tasks: Sequence[Any],
        title: str,
        on_result: Callable[[int, Any], None] | None = None,
    ) -> list[Any]:
        """Each task's result or `Failure`, in order. `on_result` hears of each as it comes."""
        results: list[Any] = [None] * len(tasks)
        finished = self._finished(partial(_numbered, function), list(enumerate(tasks)))
        # A text bar, which a notebook shows without any widget library.
        hidden = not (self.progress and tasks)
        with closing(finished), tqdm(total=len(tasks), desc=title, disable=hidden) as bar:
            for k, result in finished:
                results[k] = result
                if on_result is not None:
                    on_result(k, result)
                bar.update()
        return results

    def _finished(self, work: Callable[[Any], Any], tasks: list[Any]) -> Generator[Any, None, None]:
        if self.client is not None:
            from distributed import as_completed

            futures = self.client.map(work, tasks, pure=False)
            number = {future.key: k for k, future in enumerate(futures)}
            try:
                for future in as_completed(futures, loop=self.client.loop):
                    if future.status == "error":
                        yield number[future.key], Failure(_reason(future.exception()), lost=True)
                    else:
                        yield future.result()
            finally:
                self.client.cancel(futures)
            return
        workers = min(self.workers or joblib.cpu_count(), len(tasks))
        start, done = time.monotonic(), 0
        with threadpool_limits(1):
            # Left to choose, stay in this process for as long as the rest looks quick.
            while done < len(tasks) and (workers == 1 or self.workers is None):
                yield work(tasks[done])
                done += 1
                if workers > 1 and (time.monotonic() - start) / done * (len(tasks) - done) > QUICK:
                    break
        if done < len(tasks):
            with joblib.parallel_config("loky", inner_max_num_threads=1):
                pool = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
                yield from pool(joblib.delayed(work)(task) for task in tasks[done:])


def attempt(function: Callable[..., Any], *args: Any) -> Any:
    """The result, or a `Failure`. Caveats are recorded with results, so they do not warn."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            return function(*args)
    except Exception as error:  # one bad fit must not stop the others
        return Failure(_reason(error))


def _numbered(function: Callable[[Any], Any], task: tuple[int, Any]) -> tuple[int, Any]:
    return task[0], attempt(function, task[1])


def _reason(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
