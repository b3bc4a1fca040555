"""Pickle classes under their public names, so that their files are free to move."""

import pkgutil
from dataclasses import dataclass
from functools import partial
from typing import Any, SupportsIndex


class StoredByPublicName:
    """For a class that is defined in a private module and exported by a package."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        kind = type(self)
        # A user's subclass is found where the user put it.
        if not kind.__module__.startswith(f"{__package__}."):
            return super().__reduce_ex__(protocol)
        return _Maker(kind), (), self.__getstate__()


@dataclass(frozen=True)
class _Maker:
    """Makes a blank instance. Pickled, it is functions of the standard library alone."""

    kind: type

    def __call__(self) -> Any:
        return object.__new__(self.kind)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (object.__new__, _PublicName(self.kind))


@dataclass(frozen=True)
class _PublicName:
    """Is unpickled as the class itself."""

    kind: type

    def __reduce__(self) -> tuple[Any, ...]:
        package = self.kind.__module__.partition("._")[0]
        return pkgutil.resolve_name, (f"{package}:{self.kind.__name__}",)
