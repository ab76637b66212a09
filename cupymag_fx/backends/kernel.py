"""One kernel source for every backend."""

from dataclasses import dataclass

PREAMBLE = """\
typedef {real} real;
#define LARGER(a, b) ((a) > (b) ? (a) : (b))
"""


@dataclass(frozen=True, eq=False)
class Kernel:
    """C that handles item `i` of `n`, with `real` as the working precision.

    The body adds to `sum0`, `sum1`, ... and raises `top0`, ... from zero. A kernel that has any
    takes one more argument, a double array that receives the sums and then the maxima. A NaN shows
    in sums only. `real4` is a short vector, and `load4(address, count)` reads 2 to 4 of its lanes.
    No array that is written may be passed twice.
    """

    name: str
    parameters: str
    body: str
    prologue: str = ""  # the same for every item
    sums: int = 0
    maxima: int = 0
    is_sparse: bool = False  # a loop over a row, which is long and does not vectorise across items

    @property
    def declarations(self) -> list[tuple[str, str]]:
        """The type and the name of each parameter."""
        pairs = [item.strip().rsplit(" ", 1) for item in self.parameters.split(",")]
        return [(kind, name) for kind, name in pairs]

    @property
    def reductions(self) -> list[str]:
        return [f"sum{k}" for k in range(self.sums)] + [f"top{k}" for k in range(self.maxima)]

    def signature(self) -> str:
        return ", ".join(
            f"{kind} __restrict__ {name}" if "*" in kind else f"{kind} {name}"
            for kind, name in self.declarations
        )


def unrolled(count: int, statement: str) -> str:
    """A statement once for each component, with `#` standing for its number."""
    return "\n".join(statement.replace("#", str(k)) for k in range(count))


def preamble(is_single: bool) -> str:
    return PREAMBLE.format(real="float" if is_single else "double")
