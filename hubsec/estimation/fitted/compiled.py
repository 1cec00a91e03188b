"""How the per-row loops are compiled.

Numba checks only a function's own file before it reuses the cache. After changing a helper that
is called from another file, delete the `__pycache__` folder here.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which lets them use vector instructions, but NaN keeps its meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}


def kernel(function: F) -> F:
    """Compile a loop that Python calls."""
    return njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def helper(function: F) -> F:
    """Compile a function for kernels alone. It compiles sooner, but Python cannot call it."""
    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inlined(function: F) -> F:
    """A helper that allocates nothing and takes large tuples of arrays.

    Counting the references to all those arrays would cost several times the work itself.
    """
    options: Any = _OPTIONS | {"_nrt": False, "forceinline": True}
    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function)
