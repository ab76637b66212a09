"""Print the tables of docs/validation.md. Name parts to run only those."""

import logging
import sys

from validation import closed_forms, coercivity, standard_problem_3


def _row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _header(*names: str) -> None:
    print()
    _row(*names)
    _row(*["---"] * len(names))


def exact() -> bool:
    _header(
        "Problem", "Closed form", "Cells", "Expected", "Hexahedra", "Error", "Tetrahedra", "Error"
    )
    is_good = True
    for problem, cells in (closed_forms.PROBLEMS | {coercivity.uniform_switching: 5}).items():
        results = [problem(cell, cells) for cell in ("hex", "tet")]
        values = [text for r in results for text in (f"{r.value:.6g}", f"{r.error:.0e}")]
        name = problem.__name__.replace("_", " ")
        _row(name, problem.__doc__, cells, f"{results[0].expected:.6g}", *values)
        is_good &= all(result.error < 0.025 for result in results)
    return is_good


def problem3() -> bool:
    _header("Quantity", "Published", "Ours", "Error")
    results = standard_problem_3.extrapolated((12, 16, 20))
    for name, result in results.items():
        _row(name, result.expected, f"{result.value:.4f}", f"{result.error:.2%}")
    crossing = results.pop("crossing (lex)")
    return abs(crossing.value - crossing.expected) < 0.1 and all(
        r.error < 0.01 for r in results.values()
    )


def convergence() -> bool:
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
    parts = {part.__name__: part for part in (exact, problem3, convergence)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    missed = [name for name in sys.argv[1:] or parts if not parts[name]()]
    sys.exit(f"outside the tolerance: {', '.join(missed)}" if missed else 0)
