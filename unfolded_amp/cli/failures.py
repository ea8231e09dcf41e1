"""Turns what ends a job into one line and an exit code."""

import io
import os
import signal
import sqlite3
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from errno import EDQUOT, EFBIG, EIO, ENOSPC, EPIPE, EROFS
from typing import NoReturn
from unittest import mock

from unfolded_amp.cli.process import INTERRUPTED, plain_interrupts
from unfolded_amp.core.errors import InputError

FAILED_WRITES = (ENOSPC, EDQUOT, EFBIG, EROFS, EPIPE, EIO)


@contextmanager
def one_line_errors() -> Iterator[None]:
    """A fault in code, the user's or ours, keeps its traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        with suppress(OSError):  # for a name that the terminal cannot show
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with plain_interrupts(), _with_errors_of_threads(), _flushed():
            yield
    except KeyboardInterrupt:
        _end(INTERRUPTED, 128 + signal.SIGINT)
    except sqlite3.Error as error:
        fail(f"cannot store the run ({error}). What was stored is safe: the same command resumes")
    except InputError as error:
        fail(error)
    except Exception as error:
        if cause := _failed_write(error):
            fail(f"cannot write {cause.filename or 'the output'}: {os.strerror(cause.errno or 0)}")
        if isinstance(error, OSError | UnicodeEncodeError | MemoryError):
            fail(str(error) or "out of memory")
        raise


def fail(error: object) -> NoReturn:
    _end(f"error: {' '.join(str(error).split())}", 1)


def _end(message: str, code: int) -> NoReturn:
    with suppress(OSError):
        print(message, file=sys.stderr)
    sys.exit(code)


def _failed_write(error: BaseException | None) -> OSError | None:
    """A library that cleans up after one often raises something else."""
    if error is None or (isinstance(error, OSError) and error.errno in FAILED_WRITES):
        return error
    return _failed_write(error.__context__)


@contextmanager
def _with_errors_of_threads() -> Iterator[None]:
    """TensorBoard writes in a thread, which would print its traceback and let the job pass."""
    failed, usual = list[OSError](), threading.excepthook

    def keep(ending: threading.ExceptHookArgs) -> None:
        if isinstance(ending.exc_value, OSError):
            failed.append(ending.exc_value)
        else:
            usual(ending)

    with mock.patch.object(threading, "excepthook", keep):
        yield
    if failed:
        raise failed[0]


@contextmanager
def _flushed() -> Iterator[None]:
    """Now, since at its exit Python would report a closed pipe in its own way."""
    try:
        yield
    finally:
        try:
            print(end="", flush=True)
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise
