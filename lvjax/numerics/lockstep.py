"""Lets several threads share each launch of a kernel.

A fit or a trade's Greeks is plain Python that calls kernels. To put eight of them side by side on a GPU,
each runs in a thread. A thread that reaches a kernel waits there until all the others are waiting too,
and those at the same kernel are then served by one batched call.
"""

import contextvars
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class _Request(NamedTuple):
    serve: Callable[[list[Any]], Sequence[Any]]
    arguments: object
    answer: Future[Any]


class Group:
    """A fixed number of threads, each of which calls `run` once."""

    def __init__(self, members: int) -> None:
        self._running, self._lock = members, threading.Lock()
        self._waiting: dict[Hashable, list[_Request]] = {}
        self._last: Hashable = None

    def run(self, function: Callable[[T], R], item: T) -> R:
        """function(item), as a member."""
        token = current.set(self)
        try:
            return function(item)
        finally:
            current.reset(token)
            with self._lock:
                self._pause()

    def call(self, kernel: Hashable, serve: Callable[[list[T]], Sequence[R]], arguments: T) -> R:
        """This member's part of serve(the arguments of all who wait at this `kernel`)."""
        answer: Future[R] = Future()
        with self._lock:
            self._waiting.setdefault(kernel, []).append(_Request(serve, arguments, answer))
            self._pause()
        return answer.result()

    def _pause(self) -> None:
        self._running -= 1
        if self._running or not self._waiting:
            return
        # Stragglers go first, so that those who have moved on wait for them and the group stays whole.
        if self._last not in self._waiting:
            self._last = max(self._waiting, key=lambda kernel: len(self._waiting[kernel]))
        requests = self._waiting.pop(self._last)
        self._running = len(requests)
        try:
            found = requests[0].serve([request.arguments for request in requests])
        except BaseException as error:
            for request in requests:
                request.answer.set_exception(error)
        else:
            for request, own in zip(requests, found, strict=True):
                request.answer.set_result(own)


current: contextvars.ContextVar[Group | None] = contextvars.ContextVar("lockstep", default=None)
