"""Compiles a hot loop with numba, which is slow to import: use this only in modules that need it."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])


def compiler(**options: Any) -> Callable[[FunctionT], FunctionT]:
    """A decorator. The code is cached beside its source or in the user's cache, if either is writable."""
    import numba

    def decorate(function: FunctionT) -> FunctionT:
        try:
            return cast(FunctionT, numba.njit(cache=True, nogil=True, **options)(function))
        except RuntimeError:
            return cast(FunctionT, numba.njit(nogil=True, **options)(function))

    return decorate
