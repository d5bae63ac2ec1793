"""Learn a quasi-local stiffness matrix from coarse measurements and simulate with it.

The names in ``__all__`` are the public interface. They load on first use, so that
``lodlearn --help`` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lodlearn.data.measurements import Measurements as Measurements
    from lodlearn.errors import InputError as InputError
    from lodlearn.io.meshes.reading import read_mesh as read_mesh
    from lodlearn.io.reading import read_measurements as read_measurements
    from lodlearn.mesh.grid import Grid as Grid
    from lodlearn.mesh.unstructured import Mesh as Mesh
    from lodlearn.model.dynamics import Dynamics as Dynamics
    from lodlearn.model.simulator import Simulator as Simulator
    from lodlearn.model.simulator import load as load
    from lodlearn.multiscale.distance import operator_distance as operator_distance
    from lodlearn.multiscale.fine import FineSolver as FineSolver
    from lodlearn.multiscale.lod import LOD as LOD
    from lodlearn.multiscale.media import random_medium as random_medium
    from lodlearn.multiscale.synthetic import generate as generate
    from lodlearn.nn.elimination import DirichletElimination as DirichletElimination
    from lodlearn.nn.stiffness import SparseStiffness as SparseStiffness
    from lodlearn.nn.term import Term as Term
    from lodlearn.optim.gauss_newton import GaussNewton as GaussNewton
    from lodlearn.run import fit as fit
    from lodlearn.training.lightning.datamodule import MeasurementsDataModule as MeasurementsDataModule
    from lodlearn.training.lightning.module import StiffnessLearner as StiffnessLearner
    from lodlearn.training.recipe import Recipe as Recipe

_MODULES = {
    "DirichletElimination": "nn.elimination",
    "Dynamics": "model.dynamics",
    "FineSolver": "multiscale.fine",
    "GaussNewton": "optim.gauss_newton",
    "Grid": "mesh.grid",
    "InputError": "errors",
    "LOD": "multiscale.lod",
    "Measurements": "data.measurements",
    "MeasurementsDataModule": "training.lightning.datamodule",
    "Mesh": "mesh.unstructured",
    "Recipe": "training.recipe",
    "Simulator": "model.simulator",
    "SparseStiffness": "nn.stiffness",
    "StiffnessLearner": "training.lightning.module",
    "Term": "nn.term",
    "fit": "run",
    "generate": "multiscale.synthetic",
    "load": "model.simulator",
    "operator_distance": "multiscale.distance",
    "random_medium": "multiscale.media",
    "read_measurements": "io.reading",
    "read_mesh": "io.meshes.reading",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'lodlearn' has no attribute {name!r}")
    return getattr(import_module(f"lodlearn.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
