import numpy as np
from matrices import Diary

from becalm._algorithms.driver import Monitor, Record, Stop, drive, ends_the_run
from becalm._backends.batch import Batched


class Countdown(Batched):
    def __init__(self, *starts):
        self.x, self.sizes = np.array(starts), []

    @property
    def outcome(self):
        return self.x

    @property
    def record(self):
        return Record(self.x)

    def verdict(self):
        return (self.x == 0) * Stop.CONVERGED

    def advance(self):
        self.sizes.append(len(self.x))
        self.x = self.x - 1


def test_an_item_that_stops_leaves_the_batch():
    stepper, diary = Countdown(3, 0, 5, 1), Diary(4)
    left, stops = drive(stepper, diary, 100)
    assert (left.tolist(), set(stops)) == ([0] * 4, {Stop.CONVERGED})
    assert diary.iterations.tolist() == [3, 0, 5, 1]
    assert stepper.sizes == [3, 2, 2, 1, 1]
    assert diary.column(2, "value").tolist() == [4, 3, 2, 1, 0]


def test_each_item_has_its_own_cap_and_its_own_observer():
    diary = Diary(5, stop_at=[-1, -1, -1, 2, -1])
    left, stops = drive(Countdown(9, 9, 4, 9, 9), diary, np.array([0, 6, 4, 6, 3]))
    assert left.tolist() == [9, 3, 0, 7, 6]
    assert stops.tolist() == [Stop.CAP, Stop.CAP, Stop.CONVERGED, Stop.OBSERVER, Stop.CAP]
    assert ends_the_run(stops).tolist() == [True, True, False, True, True]


def test_the_cap_counts_the_iterations_of_earlier_stages():
    monitor = Monitor(3)
    drive(Countdown(2, 6), monitor.take(np.array([0, 2])), 100)
    left, _ = drive(Countdown(9, 9, 9), monitor, 5)
    assert left.tolist() == [6, 4, 9]
    assert monitor.iterations.tolist() == [5, 5, 6]
