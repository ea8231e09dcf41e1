"""Ctrl-C, the encoding and the collector, which a command settles before its slow imports.

The package imports this first, so it may import nothing but the standard library.
"""

import _thread
import atexit
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

INTERRUPTED = "\nInterrupted. The same command resumes from here."
COMMANDS = ("evaluate", "train")


def prepare() -> None:
    """It leaves a user's own program as it is."""
    script = Path(vars(sys.modules["__main__"]).get("__file__") or "")
    in_checkout = [Path(__file__).resolve().parents[2] / f"{name}.py" for name in COMMANDS]
    installed = [f"unfolded-amp-{name}" for name in COMMANDS]
    if script.name not in installed and script.resolve() not in in_checkout:
        return
    # The C locale can name no accented file, and Python cannot change that once it runs.
    if sys.getfilesystemencoding() == "ascii":
        arguments = [sys.executable, "-X", "utf8", *sys.orig_argv[1:]]
        os.execve(sys.executable, arguments, os.environ | {"PYTHONUTF8": "1"})
    gc.disable()  # until `launch`, since the imports leave next to no garbage
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # not in a background job
        signal.signal(signal.SIGINT, _exit_at_once)
        atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)  # all is said and done


def _exit_at_once(*_: object) -> None:
    """Before the job and after it, there is nothing to close."""
    with suppress(OSError):
        os.write(2, f"{INTERRUPTED}\n".encode())
    os._exit(128 + signal.SIGINT)


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Ctrl-C ends as KeyboardInterrupt, even where a library rewords it or swallows it."""
    pressed, handler, hook = False, signal.getsignal(signal.SIGINT), sys.unraisablehook
    on_main = threading.current_thread() is threading.main_thread()
    usual = handler is signal.default_int_handler or getattr(handler, "__module__", "") == __name__
    if not (on_main and usual):
        yield
        return

    def interrupt(*_: object) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    def press_again(lost: Any) -> None:  # no error gets out of a finaliser or a callback from C
        if lost.exc_type is KeyboardInterrupt:
            threading.Timer(0.01, _thread.interrupt_main).start()
        elif not pressed:
            hook(lost)

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = press_again
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        sys.unraisablehook = hook
        if pressed:
            raise KeyboardInterrupt
