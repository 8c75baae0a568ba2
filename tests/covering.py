"""Covering subsets of the products of test parameters. The default run takes these, and CI also takes the rest."""

from collections import Counter
from itertools import combinations


def levels(item):
    """Return the value of each independent parameter of a test item, as something hashable."""
    params = item.callspec.params
    factors = [tuple(name.strip() for name in (names.split(',') if isinstance(names, str) else names))
               for names in (mark.args[0] for mark in item.iter_markers('parametrize'))]
    factors += [(name,) for name in params if not any(name in factor for factor in factors)]  # fixtures
    return [(factor, *(id(params[name]) for name in factor)) for factor in factors]


def covering_subset(cases):
    """Return the indices of cases that have every pair of values or, with fewer than three parameters, every value."""
    size = 2 if len(cases[0]) > 2 else 1
    needs = [set(combinations(case, size)) for case in cases]
    missing = set().union(*needs)
    used = Counter()
    chosen = set()
    while missing:
        # Ties go to the values that have been used least, so that no value of a short list takes most of the cases.
        best = max(range(len(cases)), key=lambda k: (len(needs[k] & missing), -sum(used[value] for value in cases[k])))
        chosen.add(best)
        missing -= needs[best]
        used.update(cases[best])
    return chosen
