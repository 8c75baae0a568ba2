"""The affine decomposition of an operator: a sum of parameter-free operators with parameter-dependent coefficients."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from pymor.operators.block import BlockOperatorBase
from pymor.operators.constructions import ConcatenationOperator, LincombOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu


class NotAffineError(NotImplementedError):
    """An operator depends on a parameter in a way that is not affine."""


class Term(NamedTuple):
    """One term of an affine decomposition."""

    factors: tuple
    """The `ParameterFunctional`s whose product is the coefficient. The constant term has none."""
    operator: Operator

    @property
    def coefficient(self) -> Any:
        return math.prod(self.factors[1:], start=self.factors[0]) if self.factors else 1.

    def value(self, mu: Mu) -> float:
        return math.prod((factor.evaluate(mu) for factor in self.factors), start=1.)


def terms_of(operator: Operator, names: Collection[str]) -> list[Term]:
    """Return the affine decomposition in the parameters `names`. Terms with the same coefficient are merged."""
    merged: dict[tuple, list[Term]] = {}
    for term in _expanded(operator, names):
        merged.setdefault(tuple(map(id, term.factors)), []).append(term)
    return [Term(alike[0].factors, _sum([term.operator for term in alike])) for alike in merged.values()]


def combination(terms: Iterable[Term]) -> Operator:
    """Return the sum of the terms."""
    terms = list(terms)
    if len(terms) == 1 and not terms[0].factors:
        return terms[0].operator
    return LincombOperator([term.operator for term in terms], [term.coefficient for term in terms])


def _sum(operators: list[Operator]) -> Operator:
    return operators[0] if len(operators) == 1 else LincombOperator(operators, len(operators) * [1.])


def _depends(item: Any, names: Collection[str]) -> bool:
    return any(name in names for name in getattr(item, 'parameters', ()))


def _expanded(operator: Operator, names: Collection[str]) -> list[Term]:
    if not _depends(operator, names):
        return [Term((), operator)]
    if isinstance(operator, LincombOperator):
        return [Term((c, *term.factors), term.operator) if _depends(c, names)
                else Term(term.factors, LincombOperator([term.operator], [c]))
                for c, part in zip(operator.coefficients, operator.operators, strict=True)
                for term in _expanded(part, names)]
    if isinstance(operator, ConcatenationOperator):
        return [Term(sum((term.factors for term in chain), ()), ConcatenationOperator([t.operator for t in chain]))
                for chain in product(*(_expanded(part, names) for part in operator.operators))]
    if isinstance(operator, BlockOperatorBase):
        return [Term(term.factors, _SingleBlock.of(operator, index, term.operator))
                for index, block in np.ndenumerate(operator.blocks) if block is not None
                for term in _expanded(block, names)]
    raise NotAffineError(f'a {type(operator).__name__} in it depends on '
                         f'{", ".join(name for name in operator.parameters if name in names)}')


class _SingleBlock(BlockOperatorBase):
    """A block operator in which all blocks but one are zero."""

    def __init__(self, blocks: np.ndarray, blocked_range: bool, blocked_source: bool) -> None:
        self.blocked_range = blocked_range
        self.blocked_source = blocked_source
        super().__init__(blocks)

    @classmethod
    def of(cls, whole: BlockOperatorBase, index: tuple[int, ...], block: Operator) -> Operator:
        ranges = whole.range.subspaces if whole.blocked_range else [whole.range]
        sources = whole.source.subspaces if whole.blocked_source else [whole.source]
        blocks = np.array([[ZeroOperator(range_, source) for source in sources] for range_ in ranges], dtype=object)
        blocks[index] = block
        return cls(blocks, whole.blocked_range, whole.blocked_source)
