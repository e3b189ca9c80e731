import os
import threading

import pytest

from vinefuse._numerics.threads import at_most, checkpoint, each, thread_count


def test_results_keep_their_order_and_nested_calls_stay_on_their_thread():
    def task(item):
        return item, set(each(lambda _: threading.get_ident(), range(4), 4)) == {threading.get_ident()}

    assert each(task, range(50), 3) == [(item, True) for item in range(50)]


@pytest.mark.parametrize("fault", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("in_main", [True, False])
def test_a_fault_stops_the_other_threads(fault, in_main):
    both_running = threading.Barrier(2)

    def task(_):
        both_running.wait()
        if (threading.current_thread() is threading.main_thread()) == in_main:
            raise fault
        while True:
            checkpoint()

    before = threading.active_count()
    with pytest.raises(fault):
        each(task, range(100), 2)
    assert threading.active_count() == before


@pytest.mark.parametrize(
    ("omp", "numba", "expected"),
    [("", "", 6), ("2", "", 2), ("", "3", 3), ("4,2", "5", 4), ("64", "0", 6), ("x", "", 6)],
)
def test_the_default_respects_the_job_and_the_affinity(monkeypatch, omp, numba, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    monkeypatch.setattr(os, "environ", {"OMP_NUM_THREADS": omp, "NUMBA_NUM_THREADS": numba})
    assert (thread_count(None), thread_count(9)) == (expected, 9)
    with at_most(1), at_most(None):
        assert thread_count(None) == 1
    assert thread_count(None) == expected
