"""A kernel's loop over one thread's items, in a shape that the compiler vectorises.

It cannot do so across sparse rows, gathered rows or wide ones. Those are staged: a plain loop
copies a tile of them to arrays that have one value an item, or back from such arrays.
"""

import re

from cupymag_fx.kernels.kernel import Kernel

_AWKWARD = re.compile(r"\w+\[(?:(?:[5-9]|\d\d+) \* i|\d+ \* \(long\)\w+\[i\]) \+ \d+\]|\by\[\d+\]")
_WORTH_STAGING = 5  # lines of arithmetic for each staged value


def _over(first: str, end: str, lines: list[str], pragma: str = "") -> str:
    return "\n".join([pragma, f"for (long i = {first}; i < {end}; ++i) {{", *lines, "}"])


def _in_tiles(*parts: str) -> str:
    head = "for (long tile = first_item; tile < end_item; tile += TILE) {"
    end = "const long tile_end = tile + TILE < end_item ? tile + TILE : end_item;"
    return "\n".join(["#define TILE 64", head, end, *parts, "}"])


def loop(kernel: Kernel) -> str:
    clauses = "".join(f" reduction({'+' if 'sum' in r else 'max'}:{r})" for r in kernel.reductions)
    simd = f"#pragma omp simd{clauses}"
    body = kernel.body
    width = kernel.row_width
    if kernel.line:
        store = f"for (int k = 0; k < {width}; ++k) products[(i - tile) * {width} + k] = y[k];"
        body = re.sub(r"\by\[", f"products[(i - tile) * {width} + ", body)
        return _in_tiles(
            f"real products[TILE * {width}];",
            _over("tile", "tile_end", [kernel.line, kernel.row, store]),
            _over("tile", "tile_end", [body], simd),
        )
    places = dict.fromkeys(_AWKWARD.findall(body))
    if not places or body.count("\n") < _WORTH_STAGING * len(places):
        return _over("first_item", "end_item", [kernel.row, body], "" if kernel.row else simd)
    staged = {place: f"staged[{k}][i - tile]" for k, place in enumerate(places)}
    before = [f"{own} = {place};" for place, own in staged.items() if f"= {place};" in body]
    after = [f"{place} = {own};" for place, own in staged.items() if f"{place} = " in body]
    return _in_tiles(
        f"double staged[{len(staged)}][TILE];",
        _over("tile", "tile_end", [kernel.row, *before]),
        _over("tile", "tile_end", [_AWKWARD.sub(lambda found: staged[found[0]], body)], simd),
        _over("tile", "tile_end", after),
    )
