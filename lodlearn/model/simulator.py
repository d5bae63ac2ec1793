"""A trained model, ready for experiments that were never run."""

import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.data.measurements import Measurements, checked_source
from lodlearn.errors import InputError, real_array, require_choice, require_number
from lodlearn.linalg.banded import FactorizationError
from lodlearn.mesh.conductivity import conductivity_tensors
from lodlearn.mesh.grid import Grid
from lodlearn.model.checkpoint import StoredModel, decoding, read_checkpoint, write_checkpoint
from lodlearn.model.scale import overall_conductivity
from lodlearn.nn.elimination import DirichletElimination
from lodlearn.nn.stiffness import SparseStiffness, checked_matrix


class Simulator:
    """Solves S (u − offset) = M f on the free nodes, factorising S once.

    `fit` and `load` return one; any symmetric m × m `matrix`, such as an LOD matrix, makes one too.

    Attributes:
        scale: what fixes the size of S: "data", "weak" (data with a faint source), "reference" or "unknown".
        metrics: the contents of metrics.json, if the matrix was trained.
    """

    def __init__(
        self,
        grid: Grid,
        matrix: sparse.sparray,
        *,
        ell: int | None = None,
        offset: float = 0.0,
        scale: str = "data",
        metrics: dict[str, Any] | None = None,
    ) -> None:
        require_choice("scale", scale, ("data", "weak", "reference", "unknown"))
        self.grid, self.matrix, self._ell = grid, checked_matrix(grid, matrix), ell
        self.offset, self.scale, self.metrics = require_number("offset", offset), scale, metrics or {}

    @cached_property
    def _layer(self) -> DirichletElimination:
        return DirichletElimination(SparseStiffness.from_scipy(self.grid, self.matrix, self._ell))

    @property
    def ell(self) -> int:
        return self._layer.stiffness.ell if self._ell is None else self._ell

    def simulate(self, u: ArrayLike, f: ArrayLike = 0.0, reference_conductivity: float | None = None) -> np.ndarray:
        """Fields shaped like `u`, with NaN outside the sample.

        Args:
            u: (q, N₁, …, N_d) or (N₁, …, N_d); only the values on the Dirichlet nodes are read.
            f: the source: a number, (N₁, …, N_d), or shaped like `u`.
            reference_conductivity: the sample's overall conductivity, for a model whose data did not fix it.
        """
        boundary, grid = real_array("u", u), self.grid
        if grid.shape not in (boundary.shape, boundary.shape[1:]):
            raise InputError(
                f"u has shape {boundary.shape}, but the model was trained on a grid of {grid.shape} nodes. "
                f"Give (experiments, {', '.join(map(str, grid.shape))})."
            )
        source = checked_source(grid, f, boundary.size // grid.num_nodes)
        source = np.array(source * self._source_factor(bool(source.any()), reference_conductivity))
        shifted = np.ascontiguousarray(boundary - self.offset)
        try:
            with torch.no_grad():
                fields = (
                    self._layer(torch.from_numpy(shifted), torch.from_numpy(source)).numpy().reshape(boundary.shape)
                )
        except FactorizationError as error:
            raise InputError(f"This model cannot simulate. {error} Train it again.") from error
        fields = np.add(fields, self.offset, order="C")
        fields[..., grid.dirichlet] = boundary[..., grid.dirichlet]
        fields[..., ~(grid.in_sample | grid.dirichlet)] = np.nan
        return fields

    def evaluate(self, data: Measurements, reference_conductivity: float | None = None) -> dict[str, Any]:
        """Errors on further measurements: overall and per experiment, relative to the values minus `offset`.

        An experiment without measured values has the error None.
        """
        self.grid.require_same("The data", data.grid)
        operator, measured = data.observations()
        predicted = operator @ self.simulate(data.u, data.f, reference_conductivity).reshape(len(data), -1).T
        errors = np.nansum((predicted.T - measured) ** 2, axis=1)
        sizes = np.nansum((measured - self.offset) ** 2, axis=1)
        return {
            "error": float(np.sqrt(errors.sum() / sizes.sum())) if sizes.any() else None,
            "errors": [float(np.sqrt(e / size)) if size else None for e, size in zip(errors, sizes, strict=True)],
        }

    def conductivity(self) -> np.ndarray:
        """(*cells, d, d) effective conductivity tensors, NaN in inactive cells."""
        return conductivity_tensors(self.grid, self.matrix)

    def save(self, path: str | Path) -> None:
        stored = StoredModel(self.grid, self.matrix, self.ell, self.offset, self.scale, self.metrics)
        write_checkpoint(Path(path), stored.to_content())

    @cached_property
    def _overall_conductivity(self) -> float:
        return overall_conductivity(self._layer)

    def _source_factor(self, has_source: bool, reference: float | None) -> float:
        if reference is not None:
            require_number("reference_conductivity", reference, 0, strict=True)
            if self.scale != "data":
                return self._overall_conductivity / reference
            warnings.warn("The data fix this model's scale, so reference_conductivity is not used.", stacklevel=3)
        elif has_source and self.scale == "unknown":
            raise InputError(
                "This model cannot predict the response to a source. Its training data had f = 0 throughout, "
                "which fixes the matrix only up to a factor. Set reference_conductivity to the sample's overall "
                "conductivity, or train with an experiment that has a source."
            )
        elif has_source and self.scale == "weak":
            warnings.warn(
                "The training data fix the scale of the matrix only weakly, so the response to a source is uncertain. "
                "Set reference_conductivity if you know it.",
                stacklevel=3,
            )
        return 1.0

    def __repr__(self) -> str:
        return f"Simulator({self.grid}, ell={self.ell})"


def load(path: str | Path) -> Simulator:
    """The simulator in a checkpoint. Needs neither the configuration nor the training data."""
    content = read_checkpoint(Path(path).expanduser())
    with decoding(path):
        simulator = Simulator(**vars(StoredModel.from_content(content)))
    if simulator.metrics.get("status") == "unfinished":
        warnings.warn(f"{path} is from a run that has not finished. Continue it with resume=true.", stacklevel=2)
    return simulator
