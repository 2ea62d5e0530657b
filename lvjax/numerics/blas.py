"""Keeps NumPy's linear algebra on one thread while lvjax works.

Its matrices are small. After each product the other threads of OpenBLAS spin, on the cores that the next
kernel needs.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_libraries = functools.cache(ThreadpoolController)
_lock, _limit, _users = threading.Lock(), ExitStack(), set[object]()


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last of lvjax's threads to leave puts the old one back."""
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users.add(user := object())
    try:
        yield
    finally:
        with _lock:
            _users.remove(user)
            if not _users:
                _limit.close()
