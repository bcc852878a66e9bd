"""Taking items out of a batch, and putting batches together."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytest
from helpers import host

from becalm._backends.batch import (
    Batched,
    by_group,
    choose,
    groups,
    in_pieces,
    join,
    merge,
    put,
    take,
    which,
)


class Pair(NamedTuple):
    on_host: Any
    on_device: Any


class Holder(Batched):
    def __init__(self, backend, labels):
        labels = np.array(labels, float)
        self.pair = Pair(labels, backend.asarray(labels[:, None, None] * np.ones((1, 2, 3))))
        self.shared = "name", 2.0, np.float64(3), None

    @cached_property
    def total(self):
        return self.pair.on_host.sum()


def labels(holder):
    found = holder.pair.on_host.tolist()
    assert host(holder.pair.on_device)[:, 1, 2].tolist() == found
    assert holder.shared == ("name", 2.0, 3, None)
    assert holder.total == sum(found)
    return found


@pytest.mark.parametrize("items", [[1], [0, 2], [2, 0, 1], [1, 1, 1], [0, 0, 1, 2], [0, 1, 2]])
def test_take_reaches_every_array_and_forgets_what_was_derived(backend, items):
    whole = Holder(backend, [10, 11, 12])
    assert whole.total == 33
    assert labels(take(whole, np.array(items))) == [10 + item for item in items]
    assert labels(whole) == [10, 11, 12]
    whole.keep(np.array(items))
    assert labels(whole) == [10 + item for item in items]


def test_taking_everything_copies_no_array(backend):
    whole = Holder(backend, [10, 11, 12])
    assert take(whole, np.arange(3)).pair.on_device is whole.pair.on_device


def test_join_merge_and_put(backend):
    a, b = Holder(backend, [1, 2, 3]), Holder(backend, [7, 8])
    assert labels(join([a, b])) == [1, 2, 3, 7, 8]
    pieces = [(np.array([4, 0, 2]), a), (np.array([], int), None), (np.array([1, 3]), b)]
    assert labels(merge(pieces)) == [2, 7, 3, 8, 1]
    assert labels(put(a, 3, np.array([0, 2]), b)) == [7, 2, 8]
    assert labels(a) == [1, 2, 3]


@pytest.mark.parametrize("condition", [[0, 0, 0], [1, 0, 1], [0, 1, 0], [1, 1, 1]])
def test_choose_is_numpys_where(backend, condition):
    condition, a, b = np.array(condition, bool), [1, 2, 3], [7, 8, 9]
    chosen = choose(condition, Holder(backend, a), Holder(backend, b))
    assert labels(chosen) == np.where(condition, a, b).tolist()
    assert which(condition) == [n for n in range(3) if condition[n]]


def test_work_done_by_group_comes_back_in_order():
    found = {key: items.tolist() for key, items in groups("abaca").items()}
    assert found == {"a": [0, 2, 4], "b": [1], "c": [3]}
    done = by_group([10, 20, 10, 30, 10], lambda key, items: key + items)
    assert done.tolist() == [10, 21, 12, 33, 14]


@pytest.mark.parametrize(
    ("largest", "sizes"), [(0, [1] * 7), (3, [3, 2, 2]), (6, [4, 3]), (7, [7]), (99, [7])]
)
def test_pieces_are_few_and_even(largest, sizes):
    pieces = in_pieces(np.arange(7), largest)
    assert list(map(len, pieces)) == sizes
    assert np.concatenate(pieces).tolist() == list(range(7))
