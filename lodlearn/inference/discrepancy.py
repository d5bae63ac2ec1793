"""What no matrix on the pattern can represent, told from noise by growing with the field's local variation."""

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import nnls
from torch import Tensor

from lodlearn.inference.experiments import Experiments
from lodlearn.inference.misfit import Misfit
from lodlearn.inference.solution import Solution
from lodlearn.inference.weights.noise import SMALLEST_DEVIATION
from lodlearn.mesh.variation import squared_variation
from lodlearn.nn.observation import Observation

_MOST_VALUES, _ROUNDS = 50_000, 15
# In variances. A residual beyond this counts as if it were there.
_LARGEST_SQUARE = 16.0


def observed_variation(means: sparse.csr_array, solution: Solution) -> Tensor:
    """For each value, the squared variation of the field where it is read. `means` are in solver order."""
    assert isinstance(solution.observation, Observation)
    nodal = torch.from_numpy(squared_variation(means, solution.fields.cpu().numpy()))
    return solution.observation.of_variances(nodal.to(solution.fields.device))


def direct_share(means: sparse.csr_array, misfit: Misfit, weights: Tensor, further: float) -> float:
    """How much of the evidence on the scale of S is the response bᵢ / Sᵢᵢ of each node to its own load.

    `means` are in solver order, and `further` is the curvature that other data give a relative change of the scale.
    """
    stiffness, experiments, whole = misfit.stiffness, misfit.experiments, misfit.load_response().abs()
    own, fields = stiffness()[stiffness.pattern.num_edges :].cpu().numpy(), torch.zeros_like(misfit.solution().fields)
    # A node that is nearly cut off rises on its own, which says nothing of the scale. So its neighbours stand in.
    around = means[: len(own), : len(own)] + sparse.eye_array(len(own))
    diagonal = torch.from_numpy(around @ own / around.sum(axis=1)).to(weights)
    fields[: len(own)] = experiments.drive.load[: len(own)] / diagonal[:, None]
    # A loss or a capacity can keep a node far below that response.
    direct = misfit.solution().observation(fields).abs().fmin(whole)
    return experiments.sum(weights * whole * direct) / (experiments.sum(weights * whole.square()) + further or 1.0)


def variance_components(
    experiments: Experiments, squares: Tensor, parts: list[Tensor], mask: Tensor
) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest factors ≥ 0 for residuals whose variance is Σ factor · part, and their standard errors.

    `squares` are the squared residuals, of which those in `mask` count.
    """
    places = mask.flatten().nonzero()[:, 0]
    places = places[torch.randperm(len(places), generator=torch.Generator().manual_seed(0))[:_MOST_VALUES]]
    table = torch.stack([values.flatten()[places] for values in (*parts, squares + SMALLEST_DEVIATION**2)], dim=1)
    total = experiments.share.total
    sizes = total(table.sum(dim=0)).clamp(min=1e-300)
    table *= experiments.sum(torch.ones_like(places)) / sizes
    factors = table.new_full((len(parts),), 1 / len(parts))
    # Fisher scoring, with half steps.
    for _ in range(_ROUNDS):
        weighted = table / (table[:, :-1] @ factors + 1e-7)[:, None]
        weighted[:, -1].clamp_(max=_LARGEST_SQUARE)
        gram = total(weighted.T @ weighted).cpu().numpy()
        root = np.linalg.cholesky(gram + np.diag(1e-10 * gram.diagonal() + 1e-30)).T
        factors = (factors + torch.from_numpy(nnls(root[:, :-1], root[:, -1])[0]).to(factors)) / 2
    units = torch.where(sizes[:-1] > 1e-300, sizes[-1] / sizes[:-1], 0).cpu().numpy()
    return units * factors.cpu().numpy(), units * np.sqrt(2) * np.linalg.norm(np.linalg.inv(root[:-1, :-1]), axis=1)
