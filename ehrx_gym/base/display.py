"""How a value shows itself in a notebook, without importing the code that draws it."""

from collections.abc import Callable
from typing import Any, ClassVar


class Displayed:
    """A value that `readable.notebook` can show. The package supplies `_as_html`, which loads that module."""

    _as_html: ClassVar[Callable[[Any], str]]

    def _repr_html_(self) -> str:
        return Displayed._as_html(self)
