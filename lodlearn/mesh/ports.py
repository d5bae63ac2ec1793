"""Ports: the groups of Dirichlet nodes, such as a contact or a face, whose total load is measured or asked for."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.errors import InputError, index_in_words, real_array


def port_labels(given: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """One number per node, 0 outside the ports: from such labels, or from one mask per port."""
    values = real_array("ports", given)
    if values.shape[1:] == shape and np.isin(values, (0, 1)).all():
        return labels_of_masks(list(values))
    if values.shape != shape:
        raise InputError(
            f"ports has shape {values.shape}, but needs a label for each of its {shape} nodes, or one mask "
            "of that shape per port."
        )
    if not (np.isfinite(values) & (values >= 0) & (values == values.round()) & (values <= values.size)).all():
        raise InputError("ports must hold whole numbers: 1, 2, … on the nodes of each port, and 0 elsewhere.")
    return values.astype(np.int64)


def labels_of_masks(masks: Sequence[np.ndarray]) -> np.ndarray:
    labels = np.zeros(masks[0].shape, np.int64)
    for number, mask in enumerate(masks, 1):
        if not mask.any():
            raise InputError(f"Port {number} holds no node. Check its formula or mask against the nodes' coordinates.")
        if len(shared := np.argwhere((mask != 0) & (labels > 0))):
            node = tuple(shared[0].tolist())
            raise InputError(
                f"The ports {labels[node]} and {number} overlap, first at node {index_in_words(node)}. A node "
                "belongs to one port only, so take the shared ones, such as a corner, out of one of the two."
            )
        labels[mask != 0] = number
    return labels


def checked_ports(given: ArrayLike, dirichlet: np.ndarray, in_sample: np.ndarray) -> np.ndarray:
    """Labels that are 0 outside the sample."""
    stated = port_labels(given, dirichlet.shape)
    labels = stated * in_sample
    if len(empty := np.setdiff1d(np.arange(1, max(stated.max(), 1) + 1), labels)):
        raise InputError(
            f"Port {empty[0]} holds no node of the sample. Number the ports 1, 2, … without a gap, and give each at "
            "least one node of an active cell."
        )
    if len(loose := np.argwhere((labels > 0) & ~dirichlet)):
        node = tuple(loose[0].tolist())
        raise InputError(
            f"Port {labels[node]} has the node {index_in_words(node)}, which is no Dirichlet node. The values at a "
            "port are prescribed, so mark its nodes in `dirichlet` too."
        )
    return labels
