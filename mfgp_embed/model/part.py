"""What all parts of a model have in common: they declare their parameters, and are saved by their fields."""

from typing import ClassVar

from torch import Tensor

from mfgp_embed.model.parameters import Parameter, Sizes, Values

KINDS: dict[str, type["Part"]] = {}
"""Every class of part that has been defined, by the name that saved models know it by."""


class Part:
    """A term, transform, link or noise model. It is a frozen dataclass of tensors, other parts and JSON values.

    A saved model names the package's own parts by their class, so those names and their fields belong to the file
    format. Any other part is named by its module and class, and must have been imported before the model is loaded.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        cls.kind = cls.__name__ if cls.__module__.startswith("mfgp_embed.") else f"{cls.__module__}.{cls.__name__}"
        KINDS[cls.kind] = cls

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        """The hyperparameters that this part owns."""
        return []

    def log_prior(self, values: Values, sizes: Sizes) -> Tensor | float:
        """`(...)` any log prior density beyond the normal ones that the parameters declare. It may use autograd."""
        return 0.0
