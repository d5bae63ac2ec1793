"""The model of the same sample under other boundary conditions."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.errors import NO_ROBIN_FOR_WAVES, InputError, require_number
from lodlearn.linalg.dense import FactorizationError
from lodlearn.mesh.assembly import exposed_areas, robin_matrix
from lodlearn.mesh.completion import uncoupled_boundary_node
from lodlearn.mesh.domain import Domain, dirichlet_mask, node_in_words, with_loss, with_masks, with_ports_held
from lodlearn.mesh.edges import has_gains, has_row_sums
from lodlearn.mesh.ports import port_labels
from lodlearn.model.checkpoint import StoredModel
from lodlearn.model.unseen import with_changed_roles
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.settings import warn_of_no_effect

if TYPE_CHECKING:
    from lodlearn.model.simulator import Simulator


def parts_of(model: "Simulator") -> dict[str, Any]:
    """The arguments that make it."""
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(StoredModel)}


def with_parts(model: "Simulator", **changes: Any) -> "Simulator":
    return type(model)(**parts_of(model) | changes)


def without_robin(model: "Simulator") -> sparse.csr_array:
    return model.matrix - robin_matrix(model.grid, model.robin) if model.robin else model.matrix


def with_boundary(
    model: "Simulator", dirichlet: ArrayLike | None, ports: ArrayLike | None, robin: float | None, ambient: float | None
) -> "Simulator":
    """See `Simulator.with_boundary`."""
    grid, posterior, matrix = _with_nodes(model.grid, dirichlet, ports), model.posterior, without_robin(model)
    frees_nodes = (grid.free & model.grid.prescribed).any()
    if frees_nodes and model.dynamics is not None and model.dynamics.terms:
        raise InputError(
            "This model has a term of its user's own that depends on the frequency, and knows it only at the nodes "
            "that were free in training. Keep those Dirichlet nodes, or train with the new ones."
        )
    if posterior is not None:
        posterior = with_changed_roles(posterior, grid, matrix, grid.prescribed != model.grid.prescribed)
        # A given coefficient counts as exact.
        posterior = posterior if robin is None else dataclasses.replace(posterior, robin=None)
    coefficient = model.robin if robin is None else _checked_robin(model, grid, robin)
    matrix = matrix + robin_matrix(grid, coefficient)
    has_loss = has_row_sums(matrix, grid.in_sample.ravel())
    grid = with_loss(grid, has_loss)
    if frees_nodes and not (grid.dirichlet.any() or coefficient) and has_gains(matrix):
        raise InputError(
            "The rows of this model's matrix do not sum to zero, as after recipe=paper, so without a Dirichlet node "
            "their noise would set the level of a field. Keep one, or train with recipe.edge_form=true."
        )
    if frees_nodes and model.metrics.get("positive_definite") is not False:
        _require_definite(SparseStiffness.from_scipy(grid, matrix, model.ell))
    offset = 0.0 if grid.floating else _offset(model, ambient, has_loss)
    return with_parts(model, grid=grid, matrix=matrix, offset=offset, robin=coefficient, posterior=posterior)


def _require_definite(stiffness: SparseStiffness) -> None:
    try:
        stiffness.factorize(stiffness(), definite=True)
    except FactorizationError as error:
        raise InputError(
            "With these nodes set free, the model's matrix is not positive definite: the training data say too little "
            "about the cells next to them. Train with those nodes free, or with model.ell=0 recipe.signed_stage=false."
        ) from error


def warn_of_other_mask(grid: Domain, matrix: sparse.csr_array) -> None:
    if (node := uncoupled_boundary_node(grid, matrix)) is not None:
        warnings.warn(
            f"The matrix does not couple the free node {node_in_words(grid, node)} to its "
            "neighbours along the boundary. If it was learned for other Dirichlet nodes, predictions will be wrong. "
            "Make the Simulator on the grid that it was learned for, and call with_boundary.",
            stacklevel=3,
        )


def _with_nodes(grid: Domain, dirichlet: ArrayLike | None, ports: ArrayLike | None) -> Domain:
    mask = grid.dirichlet if dirichlet is None else dirichlet_mask(grid, dirichlet)
    if ports is None:
        keeps_ports = grid.ports is not None and grid.at_nodes(mask)[grid.ports > 0].all()
        return with_masks(grid, mask, grid.ports if keeps_ports else None)
    labels = port_labels(ports, grid.shape)
    return with_masks(grid, with_ports_held(grid, mask, labels), labels)


def _checked_robin(model: "Simulator", grid: Domain, robin: float) -> float:
    if not require_number("robin", robin, 0):
        return 0.0
    if grid.is_solid:
        raise InputError("robin belongs to scalar fields. A solid loses nothing through its boundary, so leave it out.")
    if model.dynamics is not None and model.dynamics.is_wave:
        raise InputError(NO_ROBIN_FOR_WAVES)
    if model.scale == "unknown":
        raise InputError(
            "The training data fix this model's matrix only up to a factor, so a Robin coefficient has no meaning "
            "beside it. Train with a source, with loads at ports, or with model.reference_conductivity."
        )
    if not exposed_areas(grid).any():
        warn_of_no_effect(["robin"], "where the whole boundary is Dirichlet")
    return float(robin)


def _offset(model: "Simulator", ambient: float | None, has_loss: bool) -> float:
    """What all losses pull towards. Without any, every offset gives the same fields."""
    if not has_loss:
        warn_of_no_effect(["ambient"] * (ambient is not None), "without a Robin coefficient or a reaction term")
        return model.offset
    if ambient is not None:
        return require_number("ambient", ambient)
    if has_row_sums(model.matrix, model.grid.free.ravel()):
        return model.offset
    warnings.warn("The surroundings are taken to be at 0. Give their level as ambient.", stacklevel=4)
    return 0.0
