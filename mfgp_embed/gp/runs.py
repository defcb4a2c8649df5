"""One output's training runs, as the Gaussian process sees them."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Runs:
    """Standardised float64 runs, sorted by level so that the rows of level i and above are one block.

    :param x: `(n, D)`.
    :param y: `(n,)`.
    :param levels: `(n,)` integers, ascending.
    """

    x: Tensor
    y: Tensor
    levels: Tensor

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Tensor) -> "Runs":
        """The runs at a mask, or at ascending indices."""
        return Runs(self.x[rows], self.y[rows], self.levels[rows])

    def counts(self, num_levels: int) -> list[int]:
        """The number of runs at each level."""
        return self.levels.bincount(minlength=num_levels).tolist()
