"""C for one row of a sparse product, specialised to the matrix's blocks."""

from collections.abc import Sequence

import numpy as np

LOOKAHEAD = 96  # entries; `columns` is padded by as many

type Run = list[tuple[int, int]]  # products (channel, input component) that fit one SIMD vector


def _runs(needed: set[tuple[int, int]]) -> list[Run]:
    """Cover the products with runs along the input, along the channels, or along both."""
    runs = []
    while needed:
        p, b = min(needed)
        options: list[Run] = []
        for dp, db in ((0, 1), (1, 1), (1, 0)):
            steps = [(p + k * dp, b + k * db) for k in range(4)]
            count = next((k for k, step in enumerate(steps) if step not in needed), 4)
            options.append(steps[:count])
        runs.append(max(options, key=len))
        needed = needed - set(runs[-1])
    return runs


def _operand(array: str, start: str, run: Run, part: int) -> str:
    first, last = run[0][part], run[-1][part]
    where = f"{start} + {first}" if start else first
    return f"{array}[{where}]" if first == last else f"load4({array} + {where}, {len(run)})"


def _pairwise(terms: list[str]) -> str:
    if len(terms) == 1:
        return terms[0]
    return f"({_pairwise(terms[: len(terms) // 2])} + {_pairwise(terms[len(terms) // 2 :])})"


def _layer(run: Run, stencil: np.ndarray, k: int, start: str = "") -> str:
    """A sum over one layer's inputs, of which those with one factor are added first."""
    factors = stencil[:, k, [p for p, _ in run]]
    terms = []
    places = (3 * np.arange(len(stencil)) + k) * stencil.shape[2]
    rounding = 1e-13 * np.abs(factors).max()
    while (left := np.flatnonzero(np.abs(factors).max(axis=1) > rounding)).size:
        sides = [
            left[np.abs(factors[left] - sign * factors[left[0]]).max(axis=1) <= rounding]
            for sign in (1, -1)
        ]
        sums = [_pairwise([_operand(f"in{e}", start, run, 1) for e in s]) for s in sides if len(s)]
        terms.append(f"{_operand('value', str(places[left[0]]), run, 0)} * ({' - '.join(sums)})")
        factors[np.concatenate(sides)] = 0
    return _pairwise(terms) if terms else _zero(run)


def _zero(run: Run) -> str:
    return "ZERO4" if run[1:] else "0"


def _sliding(runs: list[Run], stencil: np.ndarray) -> list[str]:
    """For a stencil (lines, 3, channels). A layer across the lines gives its part to three rows.

    A row that follows its neighbour on a CPU thus reads one layer, where it would read three.
    """

    def add_layer(layer: int) -> list[str]:
        lines = [
            f"const real* in{e} = near + column[{3 * e + layer}];" for e in range(len(stencil))
        ]
        for index, run in enumerate(runs):
            behind, here, ahead = (_layer(run, stencil, k) for k in range(3))
            lines.append(f"even{index} = next{index} + {ahead};")
            lines.append(f"next{index} = later{index} + {here}; later{index} = {behind};")
        return ["{", *lines, "}"]

    first = ["if (!(FOLLOWS && rows[2 * i + 1] & 1)) {", *add_layer(0), *add_layer(1), "}"]
    return first + add_layer(2)


def line_product(mixing: np.ndarray, stencils: Sequence[np.ndarray] | None, end: str) -> str:
    """C for a stretch of rows before the `end` at once, if all components go alike.

    The stretch's inputs then lie side by side on each line, and SIMD runs along it.
    """
    width = mixing.shape[2]
    if not stencils or not np.array_equal(mixing, np.eye(width)[None]):
        return ""
    code = ["const int* line = patterns + 4 * (rows[2 * i + 1] >> 1);"]

    def layers(
        stencil: np.ndarray, row: str, k: int, count: str, sums: dict[str, int]
    ) -> list[str]:
        return [
            f"{{ const real* near = x + (long)rows[2 * {row}] * {width};",
            f"const int* column = columns + patterns[4 * (rows[2 * {row} + 1] >> 1)];",
            *(f"const real* in{e} = near + column[{3 * e + k}];" for e in range(len(stencil))),
            f"#pragma omp simd\nfor (int j = 0; j < {count}; ++j) {{",
            *(f"{to} = {_layer([(0, 0)], stencil, own, 'j')};" for to, own in sums.items()),
            "} }",
        ]

    for number, stencil in enumerate(stencils, 1):
        within = {f"behind[j + {width}]": 0, "here[j]": 1, "ahead[j]": 2}
        code += [
            f"if (line[3] == {number}) {{",
            "long last = i;",
            f"while (last + 1 < {end} && rows[2 * last + 3] & 1) ++last;",
            f"const int count = (last + 1 - i) * {width};",
            "const real* value = values + line[1];",
            f"real behind[(TILE + 1) * {width}], ahead[(TILE + 1) * {width}];",
            f"real* here = products + (i - tile) * {width};",
            *layers(stencil, "i", 0, str(width), {"behind[j]": 0}),
            *layers(stencil, "last", 2, str(width), {"ahead[count + j]": 2}),
            *layers(stencil, "i", 1, "count", within),
            f"for (int j = 0; j < count; ++j) here[j] += behind[j] + ahead[j + {width}];",
            "i = last;",
            "continue; }",
        ]
    return "\n".join(code)


def choice_of_input(width: int) -> tuple[str, str]:
    """C that points x at a rank's own items for its inner rows, and at those with copies for the
    others; and the row at which that choice next changes."""
    choice = (
        "const int is_inner = i >= inner[0] && i < inner[1];\n"
        f"const real* x = is_inner ? direct - (long)inner[2] * {width} : held;\n"
    )
    change = "(is_inner ? inner[1] : i < inner[0] ? inner[0] : tile_end)"
    return choice, f"({change} < tile_end ? {change} : tile_end)"


def _declared(names: Sequence[str], runs: list[Run]) -> list[str]:
    return [
        f"{'real4' if run[1:] else 'real'} {name}{index} = {_zero(run)};"
        for name in names
        for index, run in enumerate(runs)
    ]


def _entry(runs: list[Run], sums: str, channels: int, width: int, lanes: int, streams: bool) -> str:
    """Add one entry to the sums, and move on to the next."""
    lines = [f"{{ const real* input = near + (long)*column * {width};"]
    if streams:
        # The hardware cannot foresee the gathered inputs, and falls behind on the values.
        ends = [0, width - 1] if width > 4 else [0]
        lines += [f"prefetch(x + (long)column[{LOOKAHEAD}] * {width} + {end});" for end in ends]
        lines += ["prefetch((const char*)value + 2048);"] * (channels > 1)
    for index, run in enumerate(runs):
        operands = _operand("value", "", run, 0), _operand("input", "", run, 1)
        lines.append(f"{sums}{index} += {' * '.join(operands)};")
    return "\n".join([*lines, f"column += {lanes}, value += {lanes * channels}; }}"])


def row_product(
    mixing: np.ndarray, lanes: int, streams: bool, stencils: Sequence[np.ndarray] | None
) -> tuple[str, str, list[float]]:
    """C for before the loop, C that leaves row i in y, and the mixing's factors other than ±1.

    `streams` says that the values come from memory, not from a table that stays in the cache. With
    `stencils`, the commonest, a row has only a place to count from and the number of its pattern.
    """
    runs = _runs({(int(p), int(b)) for p, b in np.argwhere(mixing.any(axis=1))})
    # A lone sum would wait for each addition to finish, so two take the entries in turn.
    names = ("even", "odd") if len(runs) == 1 else ("even",)
    lines = _declared(names, runs)
    if stencils is None:
        lines += ["const int* row = rows + 3 * i;", "const real* near = x;"]
    else:
        lines.append("const int* row = patterns + 4 * (rows[2 * i + 1] >> 1);")
        lines.append(f"const real* near = x + (long)rows[2 * i] * {mixing.shape[2]};")
    lines += [
        "const int* column = columns + row[0];",
        f"const real* value = values + (long)row[1] * {len(mixing)};",
        "int left = row[2];",
    ]
    for number, stencil in enumerate(stencils or (), 1):
        lines += [f"if (row[3] == {number}) {{", *_sliding(runs, stencil), "} else"]
    lines.append("{")
    if streams:
        lines.append("prefetch(column + 512); prefetch(rows + 3 * i + 128);")
        lines += [f"prefetch((const char*)value + {ahead});" for ahead in (2048, 2112)]
        lines.append(f"prefetch(x + (i + 1024) * {mixing.shape[2]});")
    stride = mixing.shape[2] if stencils is None else 1
    entries = [
        _entry(runs, n, len(mixing), stride, lanes, streams and n == names[-1]) for n in names
    ]
    lines += [f"for (; left >= {len(names)}; left -= {len(names)}) {{", *entries, "}"]
    if len(names) == 2:
        lines += [f"if (left) {entries[0]}", "even0 += odd0;"]
    lines.append("}")

    totals = {
        pair: f"even{index}" + f"[{k}]" * (len(run) > 1)
        for index, run in enumerate(runs)
        for k, pair in enumerate(run)
    }
    factors: list[float] = []

    def term(p: int, a: int, b: int) -> str:
        if abs(mixing[p, a, b]) == 1:
            return f" {'+' if mixing[p, a, b] > 0 else '-'} {totals[p, b]}"
        factors.append(mixing[p, a, b])
        return f" + factors[{len(factors) - 1}] * {totals[p, b]}"

    lines.append(f"real y[{mixing.shape[1]}];")
    for a in range(mixing.shape[1]):
        terms = "".join(term(p, a, b) for p, b in np.argwhere(mixing[:, a]))
        lines.append(f"y[{a}] = {terms.removeprefix(' + ') or 0};")
    return (
        "\n".join(_declared(("next", "later") if stencils else (), runs)),
        "\n".join(lines),
        factors,
    )
