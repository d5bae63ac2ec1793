"""The rows of K(s) u at the Dirichlet nodes, summed over each port. Less the known loads, they are what it feeds in."""

import numpy as np
import torch
from torch import Tensor

from lodlearn.mesh.domain import num_ports, port_numbers
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.drive import Drive
from lodlearn.nn.terms import Equation


class PortRows:
    """A row is Σ K_ij (u_j − u_i) plus its row sum times u_i, so edges within a port cancel and need not be known.

    Attributes:
        members: the (Dirichlet nodes, p) matrix that is 1 at the nodes of each port.
    """

    def __init__(self, pattern: Pattern, device: torch.device) -> None:
        labels, edges = port_numbers(pattern.grid)[pattern.nodes], np.tile(np.arange(pattern.num_edges), 2)
        first, second = pattern.rows[: pattern.num_edges], pattern.columns[: pattern.num_edges]
        inner, outer = np.concatenate([first, second]), np.concatenate([second, first])
        leaves = (labels[inner] > 0) & (labels[inner] != labels[outer])
        self._edges, self._inner, self._outer, self._ports = (
            torch.tensor(each[leaves], dtype=torch.int64, device=device)
            for each in (edges, inner, outer, labels[inner] - 1)
        )
        members = labels[pattern.num_free :, None] == np.arange(1, num_ports(pattern.grid) * pattern.grid.per_node + 1)
        self.members = torch.tensor(members, dtype=torch.float64, device=device)

    def __call__(self, equation: Equation, drive: Drive, fields: Tensor, states: Tensor | None) -> Tensor:
        """The (p, b) sums for these (nodes, b) fields, differentiable in the weights of the equation.

        Args:
            states: for films, the `Drive.states` of the Dirichlet nodes.
        """
        stiffness, members = equation.stiffness, self.members.to(fields)
        differences, boundary = fields[self._outer] - fields[self._inner], fields[stiffness.pattern.num_free :]
        total = fields.new_zeros(members.shape[1], fields.shape[1])
        for term in equation.terms:
            entries = term.matrix(stiffness)
            sums = term.boundary_sums(stiffness, entries)[:, None]
            own = (members.T @ (sums * boundary)).index_add(0, self._ports, entries[self._edges, None] * differences)
            total = total + own * (torch.ones_like(drive.rates) * term.coefficient(drive.rates))[drive.groups]
            if term.stores and states is not None:
                total = total - members.T @ (sums * states)
        return total
