"""What a run shows while it works: the field, the mean of m, the torque and the time."""

import sys
import time
from datetime import timedelta
from typing import Any

import numpy as np

_LOG_EVERY = 30.0


class Progress:
    """One line for each row, and under them a live line; a log gets that twice a minute."""

    def __init__(self, is_shown: bool) -> None:
        self._is_shown = is_shown
        self._live: Any = None
        self._started = self._shown = time.monotonic()

    def __enter__(self) -> "Progress":
        if self._is_shown and sys.stdout.isatty():
            from rich.console import Console
            from rich.live import Live

            console = Console(highlight=False, markup=False, soft_wrap=True)
            self._live = Live(console=console, auto_refresh=False, transient=True)
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def is_due(self) -> bool:
        pause = 0.2 if self._live else _LOG_EVERY
        return self._is_shown and time.monotonic() - self._shown >= pause

    def show(self, field: np.ndarray, m: np.ndarray, torque: float, t: float, is_row: bool) -> None:
        if not self._is_shown:
            return
        now = time.monotonic()
        self._shown = now
        text = (
            f"{timedelta(seconds=round(now - self._started))}  "
            + (f"t {t:.4g} s  " if t else "")
            + f"H ({', '.join(f'{h + 0.0:.6g}' for h in field)}) A/m  "
            + f"m ({', '.join(f'{x:+.4f}' for x in m)})  torque {torque:.2g} A/m"
        )
        if not self._live:
            print(text + ("" if is_row else "  ..."), flush=True)
        elif is_row:
            self._live.console.print(text)
        else:
            self._live.update(self._live.console.render_str(text, style="dim"), refresh=True)
