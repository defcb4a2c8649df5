"""Reading fidelity levels from a column of a GPyTorch model's inputs."""

from torch import Tensor

from mfgp_embed.errors import DataError


def read_levels(column: Tensor, num_levels: int) -> Tensor:
    """The nearest level index to each entry of `column`, `(..., n)`.

    Inducing points and BoTorch's optimisers treat the column as continuous, so it is rounded and takes no gradient.
    """
    levels = column.detach().round()
    known = (levels >= 0) & (levels < num_levels)  # false for NaN
    if not known.all():
        place = (~known).nonzero()[0].tolist()
        raise DataError(
            f"Unknown level {column[tuple(place)].item():g} in row {place[-1]}: with num_levels={num_levels}, "
            f"the level column must hold an index from 0 (the cheapest) to {num_levels - 1}."
        )
    return levels.long()
