"""Follow one branch of equilibria as the field changes: predict, correct, and watch its curvature.

A proof leaves a floor under the Hessian's spectrum. At a fixed m, the field moves no eigenvalue by
more than |ΔH|. A turn of m by δ is taken to move them by δ times the local stiffness. A state needs
no proof of its own while those two together are less than the floor.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from cupymag_fx.config.schema import EVERY_ROW, Solver
from cupymag_fx.kernels import Array
from cupymag_fx.linalg import vectors
from cupymag_fx.physics import Gradient
from cupymag_fx.solvers.equilibrium import Equilibrium, StableEquilibrator
from cupymag_fx.solvers.landscape import Landscape, Method, Watch
from cupymag_fx.solvers.sphere import largest_gap
from cupymag_fx.solvers.stability import EXACTING, Rigour
from cupymag_fx.solvers.trail import Trail

_WITH_A_FLOOR = Rigour(margin=0.3, settled=1e-2)
_POSITIVE = Rigour(margin=1.0, settled=1e-2)
_LEAP = 0.3  # of a node from its prediction
_FARTHEST_TURN = 0.15  # of a node from the proved state, however high its floor


@dataclass(frozen=True)
class Proof:
    field: Sequence[float]
    curvature: float  # in units of Ms
    floor: float  # no mode lies below it


class Follower(Method):
    """`aim`, `correct` and `examine` find a state in m, and `advance` makes it the last one."""

    def __init__(
        self, magnet: Landscape, settings: Solver, equilibrator: StableEquilibrator, m: Array
    ) -> None:
        super().__init__(magnet, settings)
        self._equilibrator = equilibrator
        self._m = m
        self._trail = Trail(magnet.backend, m.shape)
        self._arrays: dict[str, Array] = {}
        self._largest_turn = 0.0 if settings.method == "gspm" else settings.max_rotation
        self.proves_all = settings.stability_check == EVERY_ROW
        self._target: Sequence[float] | None = None  # the field towards which m is under way
        self._proof: Proof | None = None  # the latest, whose state is `proved`
        self.owes_proof = False  # the last state rests on an earlier one's
        self._aside: dict[str, Any] | None = None
        self._has_new_mode = False
        self._is_predicted = False
        self._is_smooth = False  # the last search ended on the trail, with a history worth keeping
        self._curvature = math.inf

    def _array(self, name: str, width: int = 3) -> Array:
        if name not in self._arrays:
            self._arrays[name] = self.magnet.backend.zeros((self._m.shape[0], width))
        return self._arrays[name]

    def _copy(self, source: Array, target: Array) -> None:
        self.run(vectors.copy, x=source, out=target)

    @property
    def _gradient(self) -> Gradient:
        return Gradient(self._array("tangential"), self._array("normal", 1))

    @property
    def states(self) -> dict[str, Array]:
        """With `saved`, all that it needs to go on."""
        names = ["mode"] * bool(self.settings.stability_check) + ["proved"] * self.owes_proof
        names += ["aside", "aside_mode"] * bool(self._aside)
        return self._trail.states | {name: self._array(name) for name in names}

    @property
    def last(self) -> Array:
        return self._trail.last

    @property
    def last_field(self) -> Sequence[float]:
        return self._trail.fields[0]

    def saved(self) -> dict[str, Any]:
        return {
            "trail": self._trail.fields,
            "target": self._target,
            "proof": self._proof and asdict(self._proof),
            "owes_proof": self.owes_proof,
            "aside": self._aside,
        }

    def resume(self, saved: dict[str, Any]) -> None:
        """The caller then fills `states`."""
        self._trail.fields = saved["trail"]
        self._target = saved.get("target")
        self._aside = saved.get("aside")
        if saved.get("proof") and self.settings.stability_check:
            self._proof = Proof(**saved["proof"])
            self.owes_proof = saved["owes_proof"]

    def aim(self, field: Sequence[float]) -> None:
        """Apply a field and predict its state, unless m is already on its way there."""
        self.magnet.apply_field(field)
        self._is_predicted = bool(self._trail.fields) and list(field) != list(self._target or ())
        if self._is_predicted:
            self._trail.predict(field, self._largest_turn, self._m)
        self._target = field
        self._has_new_mode = False

    def correct(self, watch: Watch) -> Equilibrium:
        """Find the equilibrium to which the last state relaxes, which may be a saddle."""
        assert self._target
        step = math.dist(self._target, self._trail.fields[0]) if self._trail.fields else math.inf
        # The minimiser's model of the Hessian holds while the field changes that little.
        is_alike = self._is_smooth and step < 0.2 * self._curvature * self.magnet.Ms
        self._is_smooth = False
        origin = self._trail.last if self._is_predicted else None
        at = self.accurately(self._m, self._gradient)
        return self._equilibrator.relax(at, watch, is_alike, origin)

    def _has_left(self, m: Array, field: Sequence[float]) -> bool:
        return not self._trail.fields or self._trail.miss(field, self._largest_turn, m) > _LEAP

    def has_leapt(self) -> bool:
        assert self._target
        return self._has_left(self._m, self._target)

    def _is_covered(self, curvature: float) -> bool:
        """Whether the latest proof speaks for the state in m."""
        assert self._target
        if (proof := self._proof) is None:
            return False
        proved = self._array("proved") if self.owes_proof else self._trail.last
        turn = math.sqrt(self.run(largest_gap, x=self._m, y=proved).read()[0])
        stiffness = self.magnet.local_stiffness + math.hypot(*self._target) / self.magnet.Ms
        drift = math.dist(self._target, proof.field) / self.magnet.Ms + turn * stiffness
        return turn < _FARTHEST_TURN and max(drift, proof.curvature - curvature) < proof.floor

    def examine(
        self, found: Equilibrium, watch: Watch, is_due: bool, covers_more: bool = True
    ) -> Equilibrium:
        """With its curvature, and a proof if one `is_due` or the last no longer covers it.

        A saddle is left downhill. But while the last state `owes_proof`, the branch may have
        ended before that, so a saddle comes back as it is, with no curvature.
        """
        check = self._equilibrator.check
        at = found.at
        mode = self._array("new_mode")
        self._has_new_mode = True
        rigour = _WITH_A_FLOOR if covers_more else _POSITIVE
        if self.proves_all:
            rigour = EXACTING
        if rigour is EXACTING or self.has_leapt():
            value = check.softest(at, mode, watch, rigour, self._array("mode"))
        else:
            value = check.tracked(at, mode, watch, rigour, self._array("mode"))
            if not is_due and self._is_covered(value):
                return replace(found, curvature=value)
        value, floor = check.proved(at, mode, watch, rigour, value)
        if floor is not None:
            return Equilibrium(at, value, floor)
        if self.owes_proof:
            return found
        value = self._equilibrator.way_out(at, watch, mode, value)
        return self._equilibrator.escape(at, watch, mode, value, rigour)

    def prove_last(self, watch: Watch) -> bool:
        """Whether the last state is stable. The one in m is left as it is."""
        check = self._equilibrator.check
        field = self.last_field
        self.magnet.apply_field(field)
        at = self.accurately(self._trail.last, self._gradient)
        mode = self._array("new_mode")
        value = check.tracked(at, mode, watch, _POSITIVE, self._array("mode"))
        value, floor = check.proved(at, mode, watch, _POSITIVE, value)
        if floor is not None:
            self._proof = Proof(field, value, floor)
            self.owes_proof = False
        return floor is not None

    def retreat(self) -> None:
        """To the last proved state."""
        assert self._proof
        self._trail.add(self._array("proved"), self._proof.field, False)
        self._copy(self._trail.last, self._m)
        self._target = None
        self.owes_proof = False

    def _proof_of(self, found: Equilibrium) -> Proof | None:
        assert self._target
        if found.curvature is None or found.floor is None:
            return None
        return Proof(self._target, found.curvature, found.floor)

    def _add(self, m: Array, field: Sequence[float], proof: Proof | None) -> None:
        if proof is None and self._proof and not self.owes_proof:
            self._copy(self._trail.last, self._array("proved"))
        self._proof = proof or self._proof
        self.owes_proof = proof is None and self._proof is not None
        self._is_smooth = not self._has_left(m, field)
        self._trail.add(m, field, self._is_smooth)
        self._target = None

    def advance(self, found: Equilibrium) -> None:
        assert self._target
        if self._has_new_mode:
            self._copy(self._array("new_mode"), self._array("mode"))
        if found.curvature is not None:
            self._curvature = found.curvature
        self._add(self._m, self._target, self._proof_of(found))

    def set_aside(self, found: Equilibrium) -> None:
        """Keep the state in m for later, so that the branch before it can be bracketed first."""
        self._copy(self._m, self._array("aside"))
        self._copy(self._array("new_mode"), self._array("aside_mode"))
        proof = self._proof_of(found)
        self._aside = {"field": self._target, "proof": proof and asdict(proof)}
        self._target = None

    def drop_aside(self) -> None:
        """Forget the state that was set aside, and go on from the last one instead."""
        self._aside = None

    def take_up(self) -> None:
        """Advance to the state that was set aside."""
        assert self._aside
        self._copy(self._array("aside"), self._m)
        self._copy(self._array("aside_mode"), self._array("mode"))
        proof = self._aside["proof"] and Proof(**self._aside["proof"])
        self._add(self._m, self._aside["field"], proof)
        self._is_smooth = False
        self._aside = None
