"""What a run shows while it works: the field, the mean of m, the torque and the time."""

import time
from datetime import timedelta

import numpy as np
from rich.console import Console
from rich.live import Live
from rich.text import Text

_LOG_EVERY = 30.0


class Progress:
    """One line for each row, and under them a live line; a log gets that twice a minute."""

    def __init__(self, is_shown: bool) -> None:
        self._console = Console(highlight=False, quiet=not is_shown, soft_wrap=True)
        self._live = Live(console=self._console, auto_refresh=False, transient=True)
        self._started = self._shown = time.monotonic()

    def __enter__(self) -> "Progress":
        if self._console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def is_due(self) -> bool:
        pause = 0.2 if self._console.is_terminal else _LOG_EVERY
        return not self._console.quiet and time.monotonic() - self._shown >= pause

    def show(self, field: np.ndarray, m: np.ndarray, torque: float, t: float, is_row: bool) -> None:
        now = time.monotonic()
        is_live = self._console.is_terminal
        self._shown = now
        text = (
            f"{timedelta(seconds=round(now - self._started))}  "
            + (f"t {t:.4g} s  " if t else "")
            + f"H ({', '.join(f'{h + 0.0:.6g}' for h in field)}) A/m  "
            + f"m ({', '.join(f'{x:+.4f}' for x in m)})  torque {torque:.2g} A/m"
        )
        if is_row or not is_live:
            self._console.print(text + ("" if is_row else "  ..."), markup=False)
        else:
            self._live.update(Text(text, style="dim"), refresh=True)
