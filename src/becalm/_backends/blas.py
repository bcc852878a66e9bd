"""BLAS on one thread. Its idle threads spin, and would take the cores from the FFT's and ours."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

from threadpoolctl import ThreadpoolController

from becalm._backends.settings import BorrowedSetting

_BY_PATH: dict[str, BorrowedSetting] = {}


def _change(library: Any, threads: int) -> Callable[[], object]:
    restore = partial(library.set_num_threads, library.num_threads)
    library.set_num_threads(threads)
    return restore


@cache
def _settings(with_scipy: bool) -> list[BorrowedSetting]:
    """Looking for libraries is slow. SciPy may bring one of its own, with `scipy.linalg`."""
    return [
        _BY_PATH.setdefault(library.filepath, BorrowedSetting(partial(_change, library)))
        for library in ThreadpoolController().select(user_api="blas").lib_controllers
    ]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with ExitStack() as stack:
        for setting in _settings("scipy.linalg" in sys.modules):
            stack.enter_context(setting.set_to(1))
        yield
