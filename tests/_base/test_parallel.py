from threading import Barrier, Event, current_thread, main_thread

import pytest

from metersync._base.parallel import in_threads, meanwhile, shares


def test_work_goes_on_meanwhile_and_its_error_reaches_the_caller():
    go = Event()
    waiting = meanwhile(lambda: go.wait(60))
    assert not waiting.done()
    go.set()
    assert waiting.result() is True
    with pytest.raises(ZeroDivisionError):
        meanwhile(lambda: 1 / 0).result()


@pytest.mark.parametrize("count", [0, 1, 7, 1000])
@pytest.mark.parametrize("cells_each", [1, 10**6])
def test_shares_hold_each_item_once(count, cells_each):
    items = list(range(count))
    assert [item for own in shares(count, cells_each) for item in items[own]] == items


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr("metersync._base.parallel.thread_count", lambda: 2)


def test_outcomes_keep_the_order_of_their_items(two_threads):
    assert in_threads(lambda k: k * k, range(500)) == [k * k for k in range(500)]


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_on_any_thread_reaches_the_caller(two_threads, in_caller):
    both_at_work = Barrier(2)

    def work(_):
        both_at_work.wait(60)
        return 1 / ((current_thread() is main_thread()) != in_caller)

    with pytest.raises(ZeroDivisionError):
        in_threads(work, range(2))
