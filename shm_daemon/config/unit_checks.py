"""Refuses a channel that stands for one of a model's quantities, but in another size of unit.

Expressions are plain numbers, so only the plain cases are judged: a name that is observed as it is, and a
channel that is passed on as it is. Any arithmetic is taken to be the user's own conversion.
"""

import ast
import math
from collections.abc import Container, Iterator, Mapping
from contextlib import suppress
from inspect import signature
from typing import Any

from shm_daemon.config.expressions import Expression
from shm_daemon.config.validation import KeyedError
from shm_daemon.errors import InputError
from shm_daemon.plugin import Context, Function, Model


def require_same_units(plugin: Model[Any], expressions: Mapping[str, Expression], context: Context) -> None:
    """`expressions` are by their keys, such as `observe.depth.of` and `define.cover`."""
    units, outputs, functions = plugin.units(), plugin.outputs(), plugin.functions()
    for key, expression in expressions.items():
        for channel, quantity in _meetings(key, expression.tree, outputs, functions):
            if channel not in context.channels or quantity not in units:
                continue
            factor, wanted = 1.0, units[quantity]
            with suppress(InputError):  # another kind of unit, such as chloride in %, may be used throughout
                factor = context.factor(channel, wanted)
            if not math.isclose(factor, 1):
                stated = context.channel(channel).unit
                fix = f'Give it unit = "{wanted}", and scale = {factor:.6g} if its data states no unit.'
                raise KeyedError(key, f"{channel} is in {stated}, but {quantity} is in {wanted}. {fix}")


def _meetings(
    key: str, tree: ast.expr, outputs: Container[str], functions: Mapping[str, Function]
) -> Iterator[tuple[str, str]]:
    """Each channel that is set equal to a quantity, with that quantity."""

    def may_be_channel(node: ast.expr) -> bool:
        return isinstance(node, ast.Name) and node.id not in outputs

    table, _, name = key.partition(".")
    if table == "observe" and name.endswith(".of"):
        if isinstance(head := tree.func if isinstance(tree, ast.Call) else tree, ast.Name):
            yield name.removesuffix(".of"), head.id
    elif table == "define" and may_be_channel(tree):
        yield ast.unparse(tree), name
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and (called := ast.unparse(node.func)) in functions:
            _, *arguments = signature(functions[called]).parameters
            for argument, given in zip(arguments, node.args, strict=False):
                if may_be_channel(given):
                    yield ast.unparse(given), f"{called}.{argument}"
