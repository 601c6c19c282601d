"""Run many independent tasks: here, in local processes, or on a Dask cluster.

A task may share its process with other tasks and with the user, as on a threaded Dask client.
So it changes nothing that is process-wide, such as the warning filters or the BLAS threads.
"""

import tempfile
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import joblib
import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that its threads are found)
from joblib.externals.loky import ProcessPoolExecutor
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from qlbayes.errors import DataError, check_count, silenced

QUICK = 5.0  # seconds of work that are not worth starting processes for
DEATHS = 2  # a task is lost once so many workers died on it; the first may be another's fault
IDLE = 300  # seconds for which a worker, with its compiled models, waits for another run
PIECE = 5_000_000  # bytes in a message to Dask's scheduler, half the size at which it warns
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")}

Work = Callable[[Any], Any]
_IN_TASK = ContextVar("in_task", default=False)


@dataclass(frozen=True)
class Failure:
    """A task's result when it has none. `lost` means that its workers kept dying."""

    reason: str
    lost: bool = False


class Finished(NamedTuple):
    position: int  # among the tasks
    result: Any


@dataclass(frozen=True)
class Runner:
    """The user's ``client=``, ``workers=`` and ``progress=``."""

    client: Any
    workers: int | None
    progress: bool

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_count("workers", self.workers)
        if self.client is not None and (self.workers or not hasattr(self.client, "scheduler_info")):
            raise DataError("client must be a dask.distributed.Client, given without workers=.")
        if getattr(self.client, "status", None) in ("closing", "closed"):
            raise DataError("The Dask client is closed. Start a new one, or leave out client=.")

    def run(
        self,
        work: Work,
        tasks: Sequence[Any],
        title: str,
        on_result: Callable[[int, Any], None] | None = None,
    ) -> list[Any]:
        """Each task's result or `Failure`, in order. `on_result` hears of each as it comes.

        `work` reaches each worker once, so it should hold the data, and the tasks stay small.
        """
        results: list[Any] = [None] * len(tasks)
        if not tasks:
            return results
        if self.client is None:
            finished = self._on_this_machine(work, tasks)
        else:
            finished = _on_cluster(self.client, work, tasks)
        # A text bar, which a notebook shows without any widget library.
        bar = tqdm(total=len(tasks), desc=title, disable=not self.progress)
        with one_thread(), closing(finished), bar:
            for position, result in finished:
                results[position] = result
                if on_result is not None:
                    on_result(position, result)
                bar.update()
        return results

    def _on_this_machine(self, work: Work, tasks: Sequence[Any]) -> Generator[Finished, None, None]:
        """Left to choose, stay in this process for as long as the rest looks quick."""
        cores = 1 if _IN_TASK.get() else joblib.cpu_count()
        workers = min(self.workers or cores, len(tasks))
        waiting = deque(range(len(tasks)))
        stay = workers == 1 or self.workers is None
        start = time.monotonic()
        while waiting and stay:
            position = waiting.popleft()
            yield Finished(position, attempt(work, tasks[position]))
            seconds_each = (time.monotonic() - start) / (position + 1)
            stay = workers == 1 or seconds_each * len(waiting) <= QUICK
        if waiting:
            yield from _in_processes(work, tasks, waiting, workers)


def attempt(function: Callable[..., Any], *args: Any) -> Any:
    """The result, or a `Failure`. Caveats are recorded with results, so they do not warn."""
    token = _IN_TASK.set(True)
    try:
        with silenced():
            return function(*args)
    except Exception as error:  # one bad fit must not stop the others
        return Failure(_reason(error))
    finally:
        _IN_TASK.reset(token)


def child_seed(*path: int) -> int:
    """A seed that belongs to one replicate or fold, whoever runs it."""
    return int(np.random.SeedSequence(path).generate_state(1, np.uint64)[0] >> np.uint64(1))


class _ThreadLimit:
    """Sets the limit when the first of any overlapping users comes, and lifts it with the last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _libraries().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


_LIMIT = _ThreadLimit()
_libraries = cache(ThreadpoolController)


@contextmanager
def one_thread() -> Iterator[None]:
    """Do linear algebra on one thread: our matrices are too small to gain from more.

    In a task it does nothing, since whoever started the task or its worker has set the limit.
    """
    if _IN_TASK.get():
        yield
    else:
        with _LIMIT:
            yield


_IDLE_WORKERS: list[ProcessPoolExecutor] = []


def _in_processes(
    work: Work, tasks: Sequence[Any], waiting: deque[int], workers: int
) -> Generator[Finished, None, None]:
    """Each worker is a pool of its own, so a death costs one task, and we know which."""
    busy: dict[Future[Any], tuple[ProcessPoolExecutor, int]] = {}
    deaths: Counter[int] = Counter()
    with tempfile.TemporaryDirectory(prefix="qlbayes-") as folder:
        path = Path(folder) / "work"
        path.write_bytes(cloudpickle.dumps(work))
        try:
            while waiting or busy:
                while waiting and len(busy) < workers:
                    position = waiting.popleft()
                    worker, future = _submit(path, tasks[position])
                    busy[future] = (worker, position)
                for future in wait(busy, return_when=FIRST_COMPLETED).done:
                    worker, position = busy.pop(future)
                    if not isinstance(future.exception(), BrokenExecutor):
                        _IDLE_WORKERS.append(worker)
                        yield Finished(position, future.result())
                        continue
                    worker.shutdown(kill_workers=True)
                    deaths[position] += 1
                    if deaths[position] < DEATHS:
                        waiting.append(position)
                    else:
                        reason = f"Its worker process died {DEATHS} times, perhaps out of memory."
                        yield Finished(position, Failure(reason, lost=True))
        finally:
            for worker, _ in busy.values():
                worker.shutdown(kill_workers=True)


def _submit(path: Path, task: Any) -> tuple[ProcessPoolExecutor, Future[Any]]:
    """Give a task to an idle worker, or to a new one."""
    while _IDLE_WORKERS:
        worker = _IDLE_WORKERS.pop()
        try:
            return worker, worker.submit(_attempt_stored, path, task)
        except BrokenExecutor:  # it died while it was idle
            worker.shutdown(kill_workers=True)
    worker = ProcessPoolExecutor(max_workers=1, timeout=IDLE, env=ONE_THREAD)
    return worker, worker.submit(_attempt_stored, path, task)


def _attempt_stored(path: Path, task: Any) -> Any:
    return attempt(_stored_work(path), task)


@lru_cache(maxsize=1)
def _stored_work(path: Path) -> Work:
    return cloudpickle.loads(path.read_bytes())


def _on_cluster(client: Any, work: Work, tasks: Sequence[Any]) -> Generator[Finished, None, None]:
    """The work is itself a task's result, so Dask makes it again if its workers die."""
    from distributed import as_completed

    packed = cloudpickle.dumps(work)
    starts = range(0, len(packed), PIECE)
    pieces = [client.submit(bytes, packed[start : start + PIECE], pure=False) for start in starts]
    shared = client.submit(_unpack, *pieces, pure=False)
    futures = client.map(attempt, [shared] * len(tasks), list(tasks), pure=False)
    positions = {future.key: position for position, future in enumerate(futures)}
    try:
        # pandas and others swap the filters briefly, and two threads can leave the wrong ones.
        with warnings.catch_warnings():
            for future in as_completed(futures, loop=client.loop):
                yield Finished(positions[future.key], _fetch(future))
    finally:
        client.cancel([*futures, shared, *pieces])


def _unpack(*pieces: bytes) -> Work:
    return cloudpickle.loads(b"".join(pieces))


def _fetch(future: Any) -> Any:
    try:
        return future.result()
    except CancelledError:  # by the user, or because the cluster closed
        raise
    except Exception as error:  # `attempt` caught the task's own errors, so this is the cluster's
        return Failure(_reason(error), lost=True)


def _reason(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
