"""Settings that know which of them have been used, so that none is ignored in silence."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any


class Settings(dict[str, Any]):
    """Nested settings. `settings[key]` and `take` count as using a key; `get`, loops and copies only look at it.

    So code that reads a key only where it acts on it needs no list of the keys that it ignores.
    """

    def __init__(self, values: Mapping[str, Any], prefix: str = "", used: set[str] | None = None) -> None:
        self._prefix, self._used = prefix, set() if used is None else used
        super().__init__(
            {
                key: Settings(value, f"{prefix}{key}.", self._used) if isinstance(value, Mapping) else value
                for key, value in values.items()
            }
        )

    def __getitem__(self, key: str) -> Any:
        value = super().__getitem__(key)
        # Looking into a group uses none of its keys yet.
        return value if isinstance(value, Settings) else self.take(key)

    def take(self, key: str) -> Any:
        """A value, or a whole group as a plain dict. Whoever is handed a group answers for each of its keys."""
        self._used.add(f"{self._prefix}{key}")
        value = super().__getitem__(key)
        return value.plain() if isinstance(value, Settings) else value

    def plain(self) -> dict[str, Any]:
        return {key: value.plain() if isinstance(value, Settings) else value for key, value in self.items()}

    def unused(self, defaults: Mapping[str, Any]) -> Iterator[str]:
        """The dotted keys that differ from these defaults, and that nothing has used."""
        for key, value in self.items():
            if f"{self._prefix}{key}" in self._used or key not in defaults or value == defaults[key]:
                continue
            if isinstance(value, Settings) and isinstance(defaults[key], Mapping):
                yield from value.unused(defaults[key])
            else:
                yield f"{self._prefix}{key}"


def warn_of_no_effect(keys: Iterable[str], reason: str) -> None:
    """`reason` goes on from "has no effect"."""
    if keys := list(keys):
        warnings.warn(f"{', '.join(keys)} {'has' if len(keys) == 1 else 'have'} no effect {reason}.", stacklevel=3)
