"""The constants of cubic, hexagonal and tetragonal crystals, and a misfit."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from cupymag_fx.config.functions import AS_DATA, Function, is_function, parse_function
from cupymag_fx.config.quantities import to_si

CUBIC_STIFFNESS = ("c11", "c12", "c44")
CUBIC_STRAIN = ("lambda100", "lambda111")
HEXAGONAL_STIFFNESS = (*CUBIC_STIFFNESS, "c13", "c33")
HEXAGONAL_STRAIN = ("lambda_alpha1", "lambda_alpha2", "lambda_gamma", "lambda_epsilon")
NOT_CUBIC = ("c13", "c33", "c66", *HEXAGONAL_STRAIN, "lambda_delta")

type Tensor = tuple[tuple[float, ...], ...]


def require_positive_definite(constants: Mapping[str, float]) -> None:
    c11, c12, c44 = (constants[key] for key in CUBIC_STIFFNESS)
    needs = "c44 > 0, c11 > c12 and c11 + 2 c12 > 0"
    holds = c11 + 2 * c12 > 0
    if "c33" in constants:
        needs = "c44 > 0, c66 > 0, c11 > |c12| and (c11 + c12) c33 > 2 c13²"
        holds = (c11 + c12) * constants["c33"] > 2 * constants["c13"] ** 2
        holds = holds and c11 > -c12 and constants.get("c66", 1) > 0
    if not (c44 > 0 and c11 > c12 and holds):
        given = ", ".join(f"{key} = {value:g}" for key, value in constants.items())
        raise ValueError(f"the stiffness {given} is not positive definite: it needs {needs}")


def _misfit(value: Any, info: ValidationInfo) -> float | Tensor | Function:
    if is_function(value):
        return parse_function(value, info)
    if not isinstance(value, list | tuple | np.ndarray):
        return to_si(value, "")
    if np.shape(np.array(value, object)) != (3, 3):
        raise ValueError("must be a number, a 3 x 3 strain or a function of x")
    tensor = np.array([[to_si(entry, "") for entry in row] for row in value])
    if not np.allclose(tensor, tensor.T, rtol=1e-9, atol=0):
        raise ValueError("must be a symmetric tensor")
    return tuple(map(tuple, tensor.tolist()))


Misfit = Annotated[float | Tensor | Function, PlainValidator(_misfit), AS_DATA]
