"""Arithmetic in the names of the inputs. It is parsed into a tree, and never executed."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from botorch_hetgp.space.inputs import Choice, Input
from botorch_hetgp.tables import cells

#: Far beyond what anyone writes by hand, and far within what Python's parser can nest.
MOST_CHARACTERS, MOST_DEPTH = 1000, 100

_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_OF_ONE = ("abs", "sqrt", "exp", "log", "log2", "log10", "sin", "cos", "tan", "tanh")
_OF_SEVERAL = {"min": torch.minimum, "max": torch.maximum}
_CONSTANTS = {"pi": math.pi, "e": math.e}

# A number, a name in backticks, or a plain name; and what may stand between those.
_WORD = re.compile(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|`([^`]+)`|([^\W\d]\w*)")
_SIGNS = re.compile(r"[-+*/^()<>=,\s]*")


class Expression:
    """`text` as a tree, in which each number and each name is one of its `words`."""

    def __init__(self, text: Any) -> None:
        if not isinstance(text, str):
            raise TypeError(f"A formula is {text!r}. Pass text, such as 'rate * time <= 40'.")
        self.text, self.words = text, list[str | float]()
        if len(text) > MOST_CHARACTERS:
            raise ValueError(
                f"A formula has {len(text)} characters, but may have {MOST_CHARACTERS}. Shorten it."
            )
        if stray := _SIGNS.sub("", _WORD.sub("", text)):
            raise self.fault(f"has the sign {stray[0]!r}", "Put a name with such signs in `...`")
        try:
            plain = " ".join(_WORD.sub(self._numbered, text).replace("^", "**").split())
            self.tree = ast.parse(plain, mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            remedy = (
                "Check its brackets, write each product with *, and put a name with spaces in `...`"
            )
            raise self.fault("cannot be read", remedy) from None

    def _numbered(self, word: re.Match[str]) -> str:
        self.words.append(float(word[1]) if word[1] else word[2] or word[3])
        return f" w{len(self.words) - 1} "

    def _word(self, node: ast.Name) -> str | float:
        return self.words[int(node.id[1:])]

    def fault(self, what: str, remedy: str) -> ValueError:
        """The error for something that is wrong with it."""
        return ValueError(f"The formula {self.text!r} {what}. {remedy}.")

    def _function(self, node: ast.Call) -> Callable[..., Tensor]:
        name = self._word(node.func) if isinstance(node.func, ast.Name) else None
        if name not in (*_OF_ONE, *_OF_SEVERAL):
            known = ", ".join([*_OF_ONE, *_OF_SEVERAL])
            raise self.fault("calls an unknown function", f"Use {known}, and * for a product")
        if node.keywords or (len(node.args) != 1 if name in _OF_ONE else len(node.args) < 2):
            wanted = "one value" if name in _OF_ONE else "two values or more"
            raise self.fault(f"gives {name} the wrong arguments", f"Give it {wanted}")
        return getattr(torch, str(name)) if name in _OF_ONE else _OF_SEVERAL[str(name)]

    def _step(self, node: ast.expr) -> tuple[Callable[..., Tensor], list[ast.expr]]:
        """What a node computes, and from what."""
        match node:
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)], [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)], [operand]
            case ast.Call():
                return self._function(node), node.args
        raise self.fault("has more than arithmetic in it", "Use +, -, *, /, ^ and functions")

    def names(self, node: ast.expr, depth: int = 0) -> list[str]:
        """Those of the values in a part of the tree, which this checks."""
        if depth > MOST_DEPTH:
            raise self.fault(f"nests more than {MOST_DEPTH} operations", "Simplify it")
        if isinstance(node, ast.Name):
            return [word] if isinstance(word := self._word(node), str) else []
        return [name for part in self._step(node)[1] for name in self.names(part, depth + 1)]

    def places(self, node: ast.expr, inputs: Mapping[str, Input]) -> dict[str, int]:
        """Of the inputs that a part of the tree names."""
        places, known = {}, list(inputs)
        for name in self.names(node):
            if len(found := cells.matches(name, known)) == 1:
                places[name] = found[0]
            elif name not in _CONSTANTS:
                remedy = (
                    f"The inputs are {known}, and the nearest is {cells.nearest(name, known)!r}"
                )
                raise self.fault(f"has the unknown name {name!r}", remedy)
            if name in places and isinstance(inputs[known[places[name]]], Choice):
                remedy = "Make it an Ordered if its levels are numbers, or else use Forbid"
                raise self.fault(f"names {name!r}, whose levels have no arithmetic", remedy)
        return places

    def value(self, node: ast.expr, places: Mapping[str, int], X: Tensor) -> Tensor:
        """Of a part of the tree, at `... x d` settings."""
        if isinstance(node, ast.Name):
            if (word := self._word(node)) in places:
                return X[..., places[str(word)]]
            return torch.full_like(X[..., 0], _CONSTANTS[word] if isinstance(word, str) else word)
        function, parts = self._step(node)
        values = [self.value(part, places, X) for part in parts]
        return function(*values) if len(values) == 1 else reduce(function, values)
