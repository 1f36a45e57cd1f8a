"""What a command, unlike the library, may set for its whole process, and how it runs a solve."""

import contextlib
import os
import signal
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxprox.core.solution import Solution
from jaxprox.io import FormatError, load_solution

SolutionT = TypeVar("SolutionT", bound=Solution)

# A program that compiles faster than this is not worth a file.
_CACHED_SECONDS = 0.2
# Each virtual CPU device is a thread, and far more of them than cores only wait for each other.
_MOST_CPU_DEVICES = 256


def configure(arguments: Namespace) -> None:
    """Switch on float64 and the compilation cache, and ask for enough CPU devices."""
    jax.config.update("jax_enable_x64", True)
    if arguments.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    elif folder := _cache_folder():
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _CACHED_SECONDS)
    if 1 < arguments.devices <= _MOST_CPU_DEVICES:
        # This fails if JAX has already started, and then the devices are what they are.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", arguments.devices)


def _cache_folder() -> str | None:
    """The user's own choice, or a private folder, or None where none can be written."""
    if chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return chosen
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxprox")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


def settings(arguments: Namespace) -> dict[str, Any]:
    """The keyword arguments that every solver takes."""
    devices = jax.devices()
    if arguments.devices > len(devices):
        platform = devices[0].platform
        most = _MOST_CPU_DEVICES if platform == "cpu" else len(devices)
        raise ValueError(f"--devices can be at most {most} on this {platform}")
    chosen = {
        "tol": arguments.tol,
        "rtol": arguments.rtol,
        "mesh": Mesh(np.array(devices[: arguments.devices]), ("devices",)),
        "history": arguments.plot is not None,
        "progress": sys.stderr.isatty(),
    }
    return chosen | ({} if arguments.max_steps is None else {"max_steps": arguments.max_steps})


def warm_start(arguments: Namespace, kind: type[SolutionT]) -> SolutionT | None:
    """The solution that `--init` names."""
    if arguments.init is None:
        return None
    start = load_solution(arguments.init)
    if not isinstance(start, kind):
        raise FormatError(
            arguments.init, f"this is a {type(start).__name__}, not a {kind.__name__}"
        )
    return start


def timed(solve: Callable[[], SolutionT]) -> tuple[SolutionT, float]:
    """A solve's result on the host, and its seconds. Ctrl-C ends the process at once."""
    start = time.perf_counter()
    with _abrupt_interrupts():
        solution = jax.device_get(solve())
        jax.effects_barrier()
    return solution, time.perf_counter() - start


@contextlib.contextmanager
def _abrupt_interrupts() -> Iterator[None]:
    """Python's own handler would have to wait for the compiler, or for a compiled loop, to end."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
