"""The public names keep their signatures, and each is documented with an example."""

import inspect
import re
import subprocess
import sys
from functools import cached_property
from pathlib import Path

import jspn

HERE = Path(__file__).parent
# Members that only the package itself uses. The reference leaves them out too.
(INTERNAL,) = re.findall(r'"!(\^\(.*)"', (HERE.parent / "mkdocs.yml").read_text())


def public_names():
    for name in jspn.__all__:
        if inspect.ismodule(value := getattr(jspn, name)):
            yield from ((f"{name}.{each}", getattr(value, each)) for each in value.__all__)
        else:
            yield name, value


def signature(value):
    is_made_by_jspn = value in (jspn.Circuit, jspn.Table) or (inspect.isclass(value) and issubclass(value, Exception))
    if is_made_by_jspn or not callable(value):
        return ""
    parameters = (each.replace(annotation=each.empty) for each in inspect.signature(value).parameters.values())
    return str(inspect.Signature(list(parameters)))


def described():
    """A line for each name, and for each method and property that jspn gives a class."""
    for name, value in public_names():
        yield name + signature(value)
        if inspect.isclass(value) and (value is jspn.Family or not issubclass(value, jspn.Family)):
            for member, raw in vars(value).items():
                is_ours = getattr(raw, "__module__", "").startswith("jspn") or isinstance(
                    raw, property | cached_property
                )
                if is_ours and not re.search(INTERNAL, member):
                    yield f"{name}.{member}{signature(getattr(value, member))}"


def test_names_and_signatures_are_as_pinned():
    assert sorted(described()) == (HERE / "public_api.txt").read_text().splitlines()


def test_every_name_is_in_the_reference_with_an_example():
    documented = {name: value for name, value in public_names() if callable(value)}
    assert set(re.findall(r"::: jspn\.(.*)", (HERE.parent / "docs" / "api.md").read_text())) == set(documented)
    assert [name for name, value in documented.items() if ">>>" not in value.__doc__] == []


def test_the_core_imports_no_optional_library_and_starts_no_back_end():
    program = (
        "import sys, jspn; jspn.fit, jspn.auto, jspn.load, jspn.sample, jspn.datasets; from jax._src import xla_bridge;"
        "print(xla_bridge.backends_are_initialized(), {'matplotlib', 'pandas', 'sklearn', 'optax'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True, cwd=HERE.parent).strip() == "False set()"
