"""The codebooks of a circuit's variables as flat arrays, which is how compiled code reads them.

A variable with a codebook has an *entry* for each of its codes, and after them one for each of the values that it
lists, which are those that soft evidence and marginals speak of. A variable without one has no entries, since its
codes are its values.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jspn.arrays import AnyArray
from jspn.data.schema import Schema


class CodeIndex(NamedTuple):
    """What the passes need to know of the entries. It is a part of a `Program`."""

    first: AnyArray  # (variables,): where its entries start in the arrays below, or −1 if it has none
    num_codes: AnyArray  # (variables,): 0 if it has no entries
    code: AnyArray  # (entries,): the code that a listed value reads in a table; for a code, itself
    log_share: AnyArray  # (entries,): log p(listed value | its code); 0 for a code
    log_potential: AnyArray  # (entries,): what a code's log-weight gains where the best code is sought

    @classmethod
    def of(cls, schema: Schema) -> "CodeIndex":
        """The potential of a code is the density of its mode, so that the best code has the most probable value."""
        first, num_codes = np.full(len(schema), -1), np.zeros(len(schema), int)
        code, log_share, log_potential, num_entries = [], [], [], 0
        for index, codebook in schema.codebooks.items():
            values = listed_values(schema, index)
            first[index], num_codes[index] = num_entries, codebook.size
            num_entries += codebook.size + len(values)
            code_of_value, log_share_of_value = codebook.locate(values)
            code += [np.arange(codebook.size), code_of_value]
            log_share += [np.zeros(codebook.size), log_share_of_value]
            log_potential += [codebook.locate(codebook.modes)[1], np.zeros(len(values))]
        return cls(first, num_codes, _joined(code).astype(int), _joined(log_share), _joined(log_potential))

    @property
    def is_empty(self) -> bool:
        """Whether the codes of all variables are their values."""
        return not len(self.code)


class CodeMoments(NamedTuple):
    """The moments of a variable given each of its entries, both as (entries,). Means are less the schema's centres."""

    mean: AnyArray
    variance: AnyArray

    @classmethod
    def of(cls, schema: Schema) -> "CodeMoments":
        means, variances = [], []
        for index, codebook in schema.codebooks.items():
            values, (mean, variance) = listed_values(schema, index), codebook.moments
            means += [mean - schema.centre[index], values - schema.centre[index]]
            variances += [variance, np.zeros(len(values))]
        return cls(_joined(means), _joined(variances))


def listed_values(schema: Schema, index: int) -> np.ndarray:
    return np.arange(schema.num_values[index], dtype=float)


def _joined(arrays: Iterable[AnyArray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *arrays])
