"""How the per-row loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

from hubsec.optimize.compiling import compiled

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which lets them use vector instructions, but NaN keeps its meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}


def kernel(function: F) -> F:
    """Compile a loop that Python calls."""
    return compiled(no_cfunc_wrapper=True, **_OPTIONS)(function)


def helper(function: F) -> F:
    """Compile a function for kernels alone. It compiles sooner, but Python cannot call it."""
    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inlined(function: F) -> F:
    """A helper that allocates nothing and takes large tuples of arrays.

    Counting the references to all those arrays would cost several times the work itself.
    """
    options: Any = _OPTIONS | {"_nrt": False, "forceinline": True}
    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function)
