"""Terms and penalties as a user would write them."""

import numpy as np
import torch
from torch import nn

import lodlearn


class Cooling(lodlearn.Term):
    def __init__(self, rate=1.0):
        super().__init__()
        self.log_rate = nn.Parameter(torch.tensor(float(rate)).log())

    def matrix(self, stiffness):
        return self.log_rate.exp()


class Relaxation(lodlearn.Term):
    """A conductivity that rises with the frequency, and with x. Both its matrix and its coefficient are learned."""

    def __init__(self, size=1.0, time=0.02, slope=0.5):
        super().__init__()
        self.logarithms = nn.Parameter(torch.tensor([size, time], dtype=torch.float64).log())
        self.slope = nn.Parameter(torch.tensor(slope, dtype=torch.float64))

    def matrix(self, stiffness):
        x = torch.linspace(0, 1, stiffness.grid.cells[0]).to(self.slope)[:, None].expand(stiffness.grid.cells)
        return stiffness.entries_of_cells((self.logarithms[0] + self.slope * x).exp())

    def coefficient(self, s):
        return 0.3 + s / (s + (-self.logarithms[1]).exp())


class PerCell(lodlearn.Term):
    """More parameters than are worth a solve each."""

    width = 0.3

    def __init__(self, cells):
        super().__init__()
        self.logarithms = nn.Parameter(torch.zeros(cells))

    def matrix(self, stiffness):
        return stiffness.entries_of_cells(0.2 * self.logarithms.exp())


class Given(lodlearn.Term):
    """From functions of one parameter."""

    def __init__(self, matrix=lambda p, stiffness: p, coefficient=lambda p, s: 1.0, first=1.0):
        super().__init__()
        self.p, self.functions = nn.Parameter(torch.tensor(first)), (matrix, coefficient)

    def matrix(self, stiffness):
        return self.functions[0](self.p, stiffness)

    def coefficient(self, s):
        return self.functions[1](self.p, s)


def log_diagonal(stiffness, weight=1.0, value=10.0):
    """Pulls each diagonal entry towards `value`."""
    return weight * (stiffness()[len(stiffness.edges) :] / value).log()


def dense_matrix(grid, entries):
    """Of entries with ℓ = 0."""
    return lodlearn.SparseStiffness(grid).pattern.matrix_of(np.asarray(entries.detach())).toarray()
