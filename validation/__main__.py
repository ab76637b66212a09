"""Print the tables of docs/validation.md. Arguments choose parts, and a backend other than cpu."""

import logging
import sys
from collections.abc import Mapping

import numpy as np

from validation import (
    closed_forms,
    coercivity,
    dynamics,
    error_bars,
    finite_bodies,
    microstructure,
    standard_problem_3,
    standard_problems,
)
from validation.closed_forms import Comparison


def _row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _header(*names: str) -> None:
    print()
    _row(*names)
    _row(*["---"] * len(names))


def _name(problem: object) -> str:
    return str(getattr(problem, "__name__", problem)).replace("_", " ")


def _values(results: list[Comparison]) -> list[str]:
    return [text for result in results for text in (f"{result.value:.6g}", f"{result.error:.0e}")]


def exact(backend: str) -> bool:
    _header(
        "Problem", "Closed form", "Cells", "Expected", "Hexahedra", "Error", "Tetrahedra", "Error"
    )
    is_good = True
    for problem, cells in (closed_forms.PROBLEMS | {coercivity.uniform_switching: 5}).items():
        results = [problem(cell, cells) for cell in ("hex", "tet")]
        _row(
            _name(problem), problem.__doc__, cells, f"{results[0].expected:.6g}", *_values(results)
        )
        is_good &= all(result.error < 0.025 for result in results)
    return is_good


def motion(backend: str) -> bool:
    _header("Problem", "Expected", "Hexahedra", "Error", "Tetrahedra", "Error")
    is_good = True
    for problem, allowed in dynamics.PROBLEMS.items():
        results = [problem(cell, backend) for cell in ("hex", "tet")]
        _row(_name(problem), problem.__doc__, *_values(results))
        is_good &= all(result.error < allowed for result in results)
    return is_good


def film(backend: str) -> bool:
    _header("Switching film", "Largest error in the mean m")
    errors = []
    for cell in ("hex", "tet"):
        default, limit = (
            dynamics.table_of(dynamics.switching_film(cell, backend, t)) for t in (None, 1e-7)
        )
        errors.append(max(np.abs(default[m] - limit[m]).max() for m in ("mx", "my", "mz")))
        _row(cell, f"{errors[-1]:.0e}")
    return max(errors) < 1e-3


def heat(backend: str) -> bool:
    _header("Problem", "Expected", "Ours", "Standard error")
    found = {f"mz of free spins at {T} K": dynamics.langevin(backend, T) for T in (100, 300, 500)}
    found["energy a node on graded tetrahedra, in kB T"] = dynamics.heat_a_node(backend)
    for name, values in found.items():
        _row(name, *(f"{value:.4f}" for value in values))
    return all(abs(value - expected) < 3.5 * error for expected, value, error in found.values())


def bodies(backend: str) -> bool:
    _header("Problem", "Quantity", "Expected", "Ours", "Error")
    is_good = True
    for problem, allowed in finite_bodies.PROBLEMS.items():
        result = problem(backend)
        _row(_name(problem), problem.__doc__, f"{result.expected:.6g}", *_values([result]))
        is_good &= result.error < allowed
    return is_good


def _published(results: Mapping[str, Comparison], allowed: float) -> bool:
    _header("Quantity", "Published", "Ours", "Error")
    for name, result in results.items():
        _row(name, result.expected, f"{result.value:.4f}", f"{result.error:.2%}")
    return all(result.error < allowed for result in results.values())


def problem2(backend: str) -> bool:
    parts = (standard_problems.problem_2(ratio, backend) for ratio in (5, 20, 30))
    return _published({name: result for part in parts for name, result in part.items()}, 0.02)


def problem3(backend: str) -> bool:
    return _published(standard_problem_3.extrapolated((12, 16, 20)), 0.01)


def problem4(backend: str) -> bool:
    _header("Cells", "First zero (ps)", "Error", "Largest distance from OOMMF")
    is_good = True
    for cell in ("hex", "tet"):
        zero, distance = standard_problems.problem_4(cell, backend)
        _row(cell, *_values([zero]), f"{distance:.3f}")
        is_good &= zero.error < 0.01 and distance < 0.03
    return is_good


def problem5(backend: str) -> bool:
    return _published(standard_problems.problem_5(backend), 0.02)


def resonance(backend: str) -> bool:
    return _published(standard_problems.resonance(backend), 0.02)


def pinning(backend: str) -> bool:
    _header("Lower in the soft half", "Closed form (T)", "Error on 0.5 nm", "On 0.25 nm", "Order")
    is_good = True
    for lower in microstructure.PINNED:
        coarse, fine = (microstructure.depinning(lower, size) for size in (5e-10, 2.5e-10))
        errors = (f"{r.error:.2%}" for r in (coarse, fine))
        order = np.log2(coarse.error / fine.error)
        _row(", ".join(lower), f"{closed_forms.MU0 * fine.expected:.3f}", *errors, f"{order:.1f}")
        is_good &= fine.error < 0.01 and order > 1.7
    return is_good


def grains(backend: str) -> bool:
    _header("Quantity", "Expected", "Ours", "Standard error")
    found = microstructure.stoner_wohlfarth(1000, 48, backend)
    for K1 in (5e4, -5e4):
        found[f"cubic remanence, K1 = {K1:g}"] = microstructure.cubic_remanence(
            K1, 1000, 48, backend
        )
    for name, values in found.items():
        _row(name, *(f"{value:.3f}" for value in values))
    stress, strain = microstructure.strain_bounds(21e-6, -21e-6, 230e9, 135e9, 117e9)
    isotropic, iron = (
        microstructure.saturation_strain({"preset": "Fe"} | more, 200, 24, backend)
        for more in ({"c44": (230e9 - 135e9) / 2}, {})
    )
    _row("λs, isotropic stiffness", f"{stress:.6g}", f"{isotropic:.6g}", "")
    _row("λs of Fe", f"{strain:.3g} to {stress:.3g}", f"{iron:.3g}", "")
    is_good = all(abs(value - expected) < 3 * error for expected, value, error in found.values())
    return is_good and abs(isotropic / stress - 1) < 1e-6 and strain < iron < stress


def bars(backend: str) -> bool:
    _header("Problem", "Known", "Ours", "Stated error", "Order", "Meshes", "Seconds")
    is_good = True
    for problem in error_bars.PROBLEMS:
        known, found, levels = error_bars.converged(problem, backend)
        values = (
            f"{x:.5g}" if x else "none"
            for x in (known, *map(found.get, ("value", "error", "order")))
        )
        _row(_name(problem), *values, len(levels), f"{sum(k['seconds'] for k in levels):.0f}")
        is_good &= found["is_reached"] and abs(found["value"] - known) <= found["error"]
    return is_good


def convergence(backend: str) -> bool:
    _header("Refined", "Value", "Coercivity (A/m)")
    for name, series in coercivity.SERIES.items():
        for settings in series:
            _row(
                name,
                f"{next(iter(settings.values())):.3g}",
                f"{coercivity.film_with_defect(**settings):.1f}",
            )
    return True


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    everything = (
        exact,
        motion,
        film,
        heat,
        bodies,
        problem2,
        problem3,
        problem4,
        problem5,
        resonance,
        pinning,
        grains,
        bars,
        convergence,
    )
    parts = {part.__name__: part for part in everything}
    backends = ("cpu", "petsc", "cuda")
    if unknown := set(sys.argv[1:]) - {*parts, *backends}:
        sys.exit(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    chosen = next((name for name in sys.argv[1:] if name in backends), "cpu")
    missed = [
        name for name in [n for n in sys.argv[1:] if n in parts] or parts if not parts[name](chosen)
    ]
    sys.exit(f"outside the tolerance: {', '.join(missed)}" if missed else 0)
