"""The modules in which version 0.1.0 kept public names, so that `from jaxpa.errors import InputError` still works."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "jaxpa.errors": "jaxpa.core.errors",
    "jaxpa.exact": "jaxpa.analysis.exact",
    "jaxpa.numerics": "jaxpa.core.numerics",
    "jaxpa.results": "jaxpa.core.results",
    "jaxpa.streams": "jaxpa.core.streams",
    "jaxpa.study": "jaxpa.analysis.study",
    "jaxpa.tree": "jaxpa.core.tree",
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])


def install() -> None:
    sys.meta_path.append(_Finder())
