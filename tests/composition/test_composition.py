"""Every kind of model meets every query, rule, operation and kind of evidence, against enumeration.

A new kind of model or evidence is an entry in kinds.py, and a new query, rule or operation a check in its file.
A pair that is refused is listed here, with its message, and in the manual.
"""

import re
from pathlib import Path
from typing import NamedTuple

import jax
import pytest

from tests.composition import operations, queries, rules
from tests.composition.enumeration import Enumeration
from tests.composition.kinds import EVIDENCE, KINDS

OF_EVIDENCE = queries.OF_EVIDENCE + rules.OF_EVIDENCE + operations.OF_EVIDENCE
OF_A_MODEL = queries.OF_A_MODEL + operations.OF_A_MODEL


class Refusal(NamedTuple):
    checks: str
    message: str
    kinds: tuple[str, ...] = tuple(KINDS)
    evidence: str = ""  # how the names of those kinds of evidence start


WITHOUT_NAMED_SUMS = (
    "adaptive",
    "mixed domains",
    "region graph",
    "patches",
    "Tucker",
    "loaded",
    "Bayesian network",
    "Markov network",
    "formula",
)
REFUSED = [
    Refusal("condition posynomial", "this needs ordinary rows", evidence="soft"),
    Refusal("surrogate", "this needs ordinary rows", ("plain", "real", "tied"), evidence="soft"),
    Refusal(
        "hidden_marginals hidden_states",
        "has no named sum",
        WITHOUT_NAMED_SUMS,
    ),
    Refusal("most_probable_paths", "no variable was chosen", WITHOUT_NAMED_SUMS),
    Refusal(
        "blurred", "there is nothing to blur", ("tied", "Tucker", "loaded", "related", "Bayesian network", "formula")
    ),
    Refusal("multiply square", "is adaptive, and such leaves do not multiply", ("adaptive", "mixed domains")),
    Refusal("square", "the circuits are not compatible", ("region graph", "patches")),
    Refusal("normalize", "is tied to a sum that would need other weights", ("constrained", "constrained counts")),
    Refusal("normalize", "cannot normalise them", ("Markov network",)),
    Refusal("cccp stepwise_em blurred fit", "CCCP does not apply", ("Markov network",)),
    Refusal("export_to_zhao export_to_spflow export_to_deeprob", "cannot hold node", ("plain", "tied")),
]


def marked(kind):
    return pytest.param(kind, marks=[pytest.mark.xdist_group(kind), pytest.mark.composition])


@pytest.fixture(scope="module", params=list(map(marked, KINDS)))
def kind(request):
    yield request.param
    jax.clear_caches()  # no other kind can use its compiled code


@pytest.fixture(scope="module")
def oracle(kind):
    make, values = KINDS[kind]
    return Enumeration(make(), values)


def run(check, kind, evidence, *arguments):
    for refusal in REFUSED:
        if check.__name__ in refusal.checks.split() and kind in refusal.kinds and evidence.startswith(refusal.evidence):
            with pytest.raises(ValueError, match=re.escape(refusal.message)):
                check(*arguments)
            return
    check(*arguments)


@pytest.mark.parametrize("evidence", EVIDENCE)
@pytest.mark.parametrize("check", OF_EVIDENCE)
def test_with_evidence(kind, oracle, check, evidence):
    run(check, kind, evidence, oracle, EVIDENCE[evidence](oracle))


@pytest.mark.parametrize("check", OF_A_MODEL)
def test_of_the_model_alone(kind, oracle, check):
    run(check, kind, "", oracle)


def test_the_manual_lists_what_is_refused():
    page = (Path(__file__).parents[2] / "docs" / "blocks.md").read_text()
    table = page.partition("## What does not combine")[2]
    assert re.findall(r'\| "(.*)" \|$', table, re.M) == [refusal.message for refusal in REFUSED]
