"""The settings of one command."""

from typing import Any

from lodlearn.errors import InputError
from lodlearn.settings import Settings, warn_of_no_effect


class Given(Settings):
    """With the keys that were `typed` on the command line, and the `defaults` in conf/."""

    def __init__(self, values: dict[str, Any], typed: set[str], defaults: dict[str, Any]) -> None:
        super().__init__(values)
        self.typed, self.defaults = typed, defaults

    def warn_of_unused(self) -> None:
        """Once the command has read all that it acts on. Each key is warned of once."""
        warn_of_no_effect(self.unused(self.defaults), "on this run, given its other settings")
        self.defaults = {}

    def refuse_unused(self, group: str, reason: str) -> None:
        """For keys without which the command would answer another question than it was asked."""
        for key in self.unused(self.defaults):
            if key.startswith(f"{group}."):
                raise InputError(f"{key} has no effect: {reason}")
