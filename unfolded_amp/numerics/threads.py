"""One trial per thread, with `torch.set_num_threads` as the only knob."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")


@contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    """That many for a while; None keeps torch's own number."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def thread_pool() -> Iterator[ThreadPoolExecutor]:
    """As many workers as torch has threads. Within a worker, torch has one."""
    threads = torch.get_num_threads()
    pool = ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # the workers also changed the default for new threads


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`map` over the threads, keeping the caller's gradient mode."""
    if len(items) < 2 or torch.get_num_threads() == 1:
        return [function(item) for item in items]
    gradients = torch.is_grad_enabled()

    def call(item: Item) -> Result:
        with torch.set_grad_enabled(gradients):
            return function(item)

    with thread_pool() as pool:
        return list(pool.map(call, items))


def together(
    work: Callable[[int], Result], count: int, release: Callable[[], None]
) -> list[Result]:
    """That many members at once, which wait for each other until `release` is called."""
    if count == 1:
        return [work(0)]
    with thread_pool() as pool:
        try:
            members = [pool.submit(work, member) for member in range(count)]
            wait(members, return_when=FIRST_EXCEPTION)
        finally:
            release()
        return [each.result() for each in members]
