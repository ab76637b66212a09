"""Call a function on UFL symbols, and notice when Python asks for a symbol's value.

UFL answers `order == 2` with False and `if K` with True, and `float(K)` never returns.
"""

import os
import sys
from collections.abc import Mapping
from types import FrameType
from typing import Any

import numpy as np
import ufl
from ufl.classes import ConstantValue
from ufl.classes import Expr as Symbolic

from cupymag_fx.assembly.plain import raised
from cupymag_fx.config.functions import Function
from cupymag_fx.errors import InputError
from cupymag_fx.forms import Expr

_ASKS_FOR_A_VALUE = {"__bool__", "__float__", "__complex__", "__round__", "__eq__", "expr_equals"}
_UFL = os.path.dirname(ufl.__file__) + os.sep


class _ValueNeeded(BaseException):
    """No Exception, so that a user's `except Exception` cannot swallow it."""


def _refuse_values(frame: FrameType, event: str, _: object) -> None:
    code = frame.f_code
    caller = frame.f_back
    if event != "call" or code.co_name not in _ASKS_FOR_A_VALUE or caller is None:
        return
    if code.co_filename.startswith(_UFL) and not caller.f_code.co_filename.startswith(_UFL):
        subject = frame.f_locals[code.co_varnames[0]]
        if isinstance(subject, Symbolic) and not isinstance(subject, ConstantValue):
            raise _ValueNeeded


def trace(function: Function, first: tuple[Any, ...], named: Mapping[str, Any]) -> Any:
    before = sys.getprofile()
    sys.setprofile(_refuse_values)
    try:
        return function.function(*first, **named)
    except _ValueNeeded:
        raise InputError(
            f"{function.name}() needs the value of m, x or t in Python, where they are symbols. "
            "Use UFL's functions in place of math's and NumPy's, and ufl.conditional with ufl.eq "
            "or ufl.lt in place of `if`"
        ) from None
    except Exception as error:  # a user's code may raise anything
        raise raised(function, error) from None
    finally:
        sys.setprofile(before)


def _nested_lists(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return [_nested_lists(item) for item in value] if isinstance(value, list | tuple) else value


def as_expression(value: Any) -> Expr:
    value = _nested_lists(value)
    try:
        return ufl.as_tensor(value) if isinstance(value, list) else ufl.as_ufl(value)
    except (TypeError, ValueError):
        raise InputError(f"it must return a UFL expression, not {type(value).__name__}") from None
