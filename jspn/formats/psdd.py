"""PSDD files, and the JPC files of ProbabilisticCircuits.jl, which extend them."""

import math

from jspn.formats.text import Source, expect_fields
from jspn.leaves.binomial import Binomial
from jspn.leaves.gaussian import Gaussian
from jspn.leaves.indicator import Indicator
from jspn.model.builder import Builder
from jspn.model.params import Model


def read(source: Source) -> Model:
    builder, root = Builder(), None
    number: dict[int, int] = {}
    line_of: dict[int, int] = {}
    scope_size: dict[int, int] = {}
    variables: set[int] = set()
    last_weights: list[float] = []

    def variable(field: str) -> int:
        if int(field) < 1:
            raise ValueError(f"variables count from 1, so {field} is none")
        variables.add(int(field))
        return int(field) - 1

    def product(fields: list[str]) -> int:
        children = [number[int(field)] for field in fields]
        scope_size[len(builder)] = min(sum(scope_size.get(child, 1) for child in children), 2**31)
        return builder.product(children)

    def mixture(children: list[int], log_weights: list[str]) -> int:
        scope_size[len(builder)] = scope_size.get(children[0], 1)
        last_weights.extend(map(float, log_weights))
        return builder.sum(children, last_weights)

    with source.reading():
        for line in source.lines():
            fields = line.split()
            kind, rest = fields[0], fields[3:]
            if kind in ("c", "psdd", "jpc"):
                continue
            last_weights.clear()
            if kind == "L":
                expect_fields(fields, 4)
                root = builder.leaf(Indicator(variable(rest[0].removeprefix("-")), int(int(rest[0]) > 0)))
            elif kind == "I":
                expect_fields(fields, 5)
                root = builder.leaf(Indicator(variable(rest[0]), int(rest[1])))
            elif kind == "T":  # some tools write log P(0) as well
                expect_fields(fields, 6 if len(fields) == 6 else 5)
                if not (log_one := float(rest[-1])) <= 0:
                    raise ValueError(f"{rest[-1]} is not the log of a probability")
                log_zero = (
                    float(rest[1]) if len(rest) == 3 else math.log(-math.expm1(log_one)) if log_one else -math.inf
                )
                root = builder.table(variable(rest[0]), [log_zero, log_one])
            elif kind == "C":
                root = builder.table(variable(rest[0]), list(map(float, rest[1:])))
            elif kind == "B":
                expect_fields(fields, 6)
                root = builder.leaf(Binomial(variable(rest[0]), int(rest[1]), math.exp(float(rest[2]))))
            elif kind == "G":
                expect_fields(fields, 6)
                root = builder.leaf(Gaussian(variable(rest[0]), float(rest[1]), float(rest[2])))
            elif kind == "P":
                expect_fields(fields, 4 + int(rest[0]))
                root = product(rest[1:])
            elif kind == "S":
                expect_fields(fields, 4 + 2 * int(rest[0]))
                root = mixture([number[int(field)] for field in rest[1::2]], rest[2::2])
            elif kind == "D":
                expect_fields(fields, 4 + 3 * int(rest[0]))
                root = mixture([product(rest[i : i + 2]) for i in range(1, len(rest), 3)], rest[3::3])
            else:
                raise ValueError(f"{kind!r} is not a kind of node")
            if number.setdefault(int(fields[1]), root) != root:
                raise ValueError(f"node {fields[1]} is defined twice")
            line_of[root] = source.line
        # The count in the header is unreliable, so a cut shows only in what the last node covers.
        if root is None or scope_size.get(root, 1) < len(variables):
            raise ValueError("the file ends before a root that covers all variables; is it truncated?")
        if source.ends_abruptly and last_weights and abs(sum(map(math.exp, last_weights)) - 1) > 1e-4:
            raise ValueError(
                "the last weight seems cut short: the root is not normalised. If it is whole, end the line"
            )
    return source.finish(builder, root, line_of)
