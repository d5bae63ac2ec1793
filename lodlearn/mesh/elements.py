"""What the finite elements of a grid and of a mesh each have to say about their cells."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np


class Elements(ABC):
    """Each cell has c corners, each with its hat function φ. Results cover inactive cells too, unless stated."""

    @abstractmethod
    def volumes(self) -> np.ndarray:
        """(cells,)."""

    @abstractmethod
    def widths(self) -> np.ndarray:
        """(cells, ·) lengths, among them the least and the largest across each cell."""

    @abstractmethod
    def stiffness(self, coefficient: np.ndarray) -> np.ndarray:
        """(cells, c, c) integrals of A ∇φ_j · ∇φ_i, for an A that is a number, (*cells) or (*cells, d, d)."""

    @abstractmethod
    def stiffness_of(self, tensors: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The same for some `cells`, with one (d, d) tensor each."""

    @abstractmethod
    def mass(self) -> np.ndarray:
        """(cells or 1, c, c) integrals of φ_j φ_i."""

    @abstractmethod
    def slopes(self) -> np.ndarray:
        """(cells, d, c) means of ∇φ."""

    @abstractmethod
    def slopes_at_points(self) -> np.ndarray:
        """(active cells or 1, points, c, d) values of ∇φ at points of equal weight, which integrate its square."""

    @abstractmethod
    def bending_shapes(self) -> np.ndarray:
        """(·, c) orthonormal values at the corners that, with the linear fields, span all."""

    @abstractmethod
    def outer_sides(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """In batches, the sides on the sample's boundary: their (k, s) nodes and (k, s, s) integrals of φ_j φ_i."""

    @abstractmethod
    def filled(self) -> tuple[np.ndarray, float]:
        """The mask of the rim and the volume that the sample would have without its holes."""

    @abstractmethod
    def locate(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (k, d) places, the number of each one's cell or −1 outside the sample, and the (k, c) values of φ."""

    @abstractmethod
    def random_places(self, count: int, random: np.random.Generator) -> np.ndarray:
        """(count, d) places, each in an active cell that is drawn at random."""

    @abstractmethod
    def nearest_free(self) -> np.ndarray:
        """For each value of a flat field, the number of the closest free one."""

    @abstractmethod
    def in_widths(self, width: float) -> np.ndarray:
        """(nodes, d) coordinates from 0 in units of this width, or where possible of cells that are wider."""

    @abstractmethod
    def lattice(self) -> list[np.ndarray]:
        """The lines along each axis of a grid that covers the sample, and has about as many nodes."""

    @abstractmethod
    def nodes_within(self, reach: int) -> float:
        """About how many nodes lie at most so many cells from an inner one, with itself."""

    @abstractmethod
    def cells_within(self, reach: int) -> float:
        """The same for cells, of which those that share a node are 1 apart."""

    @abstractmethod
    def fewest_steps(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """A lower bound on the cells to cross between each two of these values of a flat field."""

    @abstractmethod
    def pooled(self, cells: np.ndarray, values: np.ndarray, reach: int) -> np.ndarray:
        """For some cells with (d, d) values, weighted sums of those that lie within about `reach` cells."""
