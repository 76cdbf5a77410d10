"""A plugin for pytest that puts the builds of `make sanitize` in place of the installed ones."""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

from jspn.engine.native.builds import PACKAGE, module_of


def pytest_configure():
    paths = list((Path(__file__).parents[1] / "build" / "sanitized").glob("_*.so"))
    assert paths, "`make sanitize` builds them"
    for path in paths:
        spec = spec_from_file_location(f"{PACKAGE}.{path.name.partition('.')[0]}", path)
        sys.modules[spec.name] = module_from_spec(spec)
    assert "sanitized" in module_of("baseline").__file__
