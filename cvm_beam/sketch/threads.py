"""Thread pools for kernels, numpy and Arrow, which release the GIL while they work."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice

import pyarrow as pa

# For fewer rows, starting threads costs more than they save.
_MIN_THREADED_ROWS = 1 << 18


def map_on_threads[Item, Result](
    function: Callable[[Item], Result], items: Iterable[Item], rows: int
) -> Iterator[Result]:
    """Like `map`, but works a few items ahead on threads if the items hold enough rows.

    The threads end with the iterator, so a later fork is safe. `pyarrow.set_cpu_count` limits them.
    """
    threads = pa.cpu_count()
    if threads < 2 or rows < _MIN_THREADED_ROWS:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads, "cvm-beam") as pool:
        ahead: deque[Callable[[], Result]] = deque()
        for item in items:
            try:
                ahead.append(pool.submit(function, item).result)
            except RuntimeError:  # The main thread has ended, or no more threads are allowed.
                ahead.append(partial(function, item))
            if len(ahead) > threads + 1:
                yield ahead.popleft()()
        while ahead:
            yield ahead.popleft()()


def read_ahead[Item](items: Iterable[Item]) -> Iterator[Item]:
    """Produces each item on another thread while the caller processes the previous one."""
    iterator = iter(items)
    with ThreadPoolExecutor(1, "cvm-beam") as pool:
        upcoming = pool.submit(list, islice(iterator, 1))
        while ready := upcoming.result():
            upcoming = pool.submit(list, islice(iterator, 1))
            yield ready.pop()


def run_in_threads[Task, Item](
    tasks: Sequence[Task],
    read: Callable[[Task], Iterable[Item]],
    consumers: Sequence[Callable[[Item], object]],
) -> None:
    """Gives each item of each task to one of the consumers, each of which has its own thread.

    A thread starts with a contiguous share of the tasks. On input that is in order of time it then
    meets only its own windows, which makes both its table and the final merge small. If tasks
    fail, the error of the earliest one is raised, as it would be with a single thread.
    """
    count, threads = len(tasks), len(consumers)
    shares = [
        deque(range(count * n // threads, count * (n + 1) // threads)) for n in range(threads)
    ]
    lock, errors = threading.Lock(), dict[int, Exception]()
    stop_from = count

    def pop_task(own: deque[int]) -> int | None:
        with lock:
            if own:
                return own.popleft()
            longest = max(shares, key=len)
            return longest.pop() if longest else None

    def run_tasks(own: deque[int], consume: Callable[[Item], object]) -> None:
        nonlocal stop_from
        while (index := pop_task(own)) is not None:
            try:
                for item in read(tasks[index]) if index < stop_from else ():
                    if index >= stop_from:
                        break
                    consume(item)
            except Exception as error:
                with lock:
                    errors[index], stop_from = error, min(stop_from, index)

    with ThreadPoolExecutor(threads, "cvm-beam") as pool:
        try:
            list(pool.map(run_tasks, shares, consumers))
        finally:
            # After Ctrl-C, this lets each thread end at its next item.
            with lock:
                stop_from = 0
    if errors:
        raise errors[min(errors)]


def release_memory(rows: int) -> None:
    """After work on many rows, returns the free memory of each thread's heap to the system."""
    if rows >= _MIN_THREADED_ROWS:
        pa.default_memory_pool().release_unused()
        pa.system_memory_pool().release_unused()  # numpy allocates from this one.
