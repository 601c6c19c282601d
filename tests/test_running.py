import os
import threading
import warnings

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import qlbayes as qb
from qlbayes.errors import warn
from qlbayes.running import Failure, Runner, attempt, one_thread


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_a_dead_local_worker_costs_only_its_own_task(tmp_path):
    def work(task):
        if task == 2 or (task == 4 and not (tmp_path / "died").exists()):
            (tmp_path / ("died" if task == 4 else "other")).touch()
            os._exit(1)
        return task**2

    results = Runner(None, 2, False).run(work, range(6), "")
    lost = results.pop(2)
    assert isinstance(lost, Failure) and lost.lost and "died" in lost.reason
    assert results == [0, 1, 9, 16, 25]


def test_a_task_silences_only_its_own_thread():
    started, finish = threading.Event(), threading.Event()

    def task():
        warn("from the task")
        started.set()
        finish.wait(60)

    thread = threading.Thread(target=attempt, args=(task,))
    with pytest.warns(qb.FitWarning) as caught:
        thread.start()
        started.wait(60)
        warn("from the user")
        finish.set()
        thread.join()
    assert [str(each.message) for each in caught] == ["from the user"]


def test_overlapping_thread_limits_are_lifted_by_the_last():
    with threadpool_limits(2):
        before = blas_threads()
        first, second = one_thread(), one_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before
        assert attempt(one_thread()(blas_threads)) == before  # a task sets no limit


class Large:
    sent = 0

    def __init__(self):
        self.values = np.arange(2_000_000.0)

    def __getstate__(self):
        Large.sent += 1
        return self.__dict__

    def __call__(self, task):
        warn("from a task")
        return self.values[task]


def test_dask_threads_get_large_data_once_and_leave_the_filters(threads):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        before = list(warnings.filters)
        assert Runner(threads, None, False).run(Large(), range(20), "") == list(range(20))
        assert warnings.filters == before
    assert Large.sent == 1
    assert not [each for each in caught if issubclass(each.category, UserWarning)]
