"""The progress bar. It is the only host callback, and is traced only when it is asked for."""

import threading
from typing import Any

import jax
from jax import Array


class _Display:
    """One bar on standard error. The members of a batch take turns on its line."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._lock = threading.Lock()

    def __call__(self, steps: Any, max_steps: Any, primal: Any, dual: Any, finished: Any) -> None:
        from tqdm.auto import tqdm

        with self._lock:
            if self._bar is None:
                self._bar = tqdm(total=int(max_steps), unit="step", leave=False)
            self._bar.n, self._bar.total = int(steps), int(max_steps)
            self._bar.set_postfix_str(f"primal {float(primal):.1e}, dual {float(dual):.1e}")
            if finished:
                self._bar.close()
                self._bar = None


_display = _Display()


def show(steps: Array, max_steps: Array, primal: Array, dual: Array, finished: Array) -> None:
    """Update the bar from inside a compiled loop."""
    jax.debug.callback(_display, steps, max_steps, primal, dual, finished)
