"""Work that is done early, while XLA compiles and leaves Python idle."""

import contextvars
import functools
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

Task = Callable[[], object]
_waiting = contextvars.ContextVar[tuple[deque[Task], ...]]("waiting", default=())


@contextmanager
def while_compiling(*tasks: Task) -> Iterator[None]:
    """If a kernel compiles within this block, run each task in a thread of its own, and wait for them.

    A task only makes later work quicker, by importing or compiling what that will need. So its result
    is dropped, and so is its error, which the later work will meet again. A warm run starts none.
    """
    with ThreadPoolExecutor(len(tasks) or 1) as pool:
        own = deque[Task](functools.partial(pool.submit, task) for task in tasks)
        token = _waiting.set((own, *_waiting.get()))
        try:
            yield
        finally:
            own.clear()
            _waiting.reset(token)


def start_waiting() -> None:
    """Start the tasks that have not begun. Several threads may call this at once."""
    for tasks in _waiting.get():
        with suppress(IndexError):
            while True:
                tasks.popleft()()
