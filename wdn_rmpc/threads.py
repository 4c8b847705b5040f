"""Sums in one order, so that no result depends on the number of cores."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def one_thread() -> Iterator[None]:
    """For the linear algebra. It also serves as a decorator."""
    with threadpool_limits(1):
        yield
