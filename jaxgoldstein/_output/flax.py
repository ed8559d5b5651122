"""Makes a pytree of ours known to `flax.serialization`, without importing Flax."""

import abc
import sys
from typing import Any


class KnownToFlax(abc.ABC):
    @abc.abstractmethod
    def to_state_dict(self) -> dict[str, Any]:
        """Nested dictionaries of arrays."""

    @abc.abstractmethod
    def from_state_dict(self, stored: dict[str, Any]) -> Any:
        """What `stored` holds. `self` is the user's target."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # Flax may be imported at any time. Before it looks a type up, it asks whether the object is
        # a tuple, and `isinstance` reads this attribute: the one moment that is never too early.
        cls, flax = type(self), sys.modules.get("flax.serialization")
        if register := getattr(flax, "register_serialization_state", None):
            register(cls, cls.to_state_dict, cls.from_state_dict, override=True)
        return cls
