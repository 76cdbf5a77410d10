"""Sum-product networks in JAX: exact inference, and four ways to learn their parameters.

The public names are listed in ``__init__.pyi``. Each is imported when it is first used, so that
importing jspn, or asking the command line for help, does not wait for JAX.
"""

import sys

import lazy_loader

from jspn.formats.migrations.hook import ReleasedModules

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.insert(0, ReleasedModules())
