"""How a solver reports its progress, and gives its caller the chance to save or stop."""

from collections.abc import Callable

from cupymag_fx.physics.energy import Measurement

type Watch = Callable[[Measurement], None]


def ignore(_: Measurement) -> None:
    pass
