"""The priors of docs/uncertainty.md as dense covariances of the coefficients, written without the package's own."""

import numpy as np
from scipy.linalg import block_diag


def prior_covariance(fitting):
    """Of the coefficients of S, followed by those of any capacity or of the loss and the power, and of own terms."""
    firsts = [each.detach().numpy().ravel() for term in fitting.setup.recipe.terms for each in term.parameters()]
    return block_diag(built_in_covariance(fitting), *(np.diag((3 * np.maximum(np.abs(own), 1)) ** 2) for own in firsts))


def built_in_covariance(fitting):
    problem, stage, has_terms = fitting.problem, fitting.problem.stage, bool(fitting.setup.recipe.terms)
    learned = [part for part in problem.equation.learned if part not in fitting.setup.own_terms]
    pattern, (own, *others) = problem.stiffness.pattern, [part.coefficients().numpy() for part in learned]
    if stage.beliefs is not None:
        return block_diag(*random_fields(pattern, stage.beliefs.covariance, fitting.setup.data, own, *others))
    precision = np.linalg.inv(of_entries(fitting)) if not fitting.setup.recipe.edge_form else of_edges(fitting, own)
    if fitting.setup.recipe.equation == "wave":
        return block_diag(with_free_scale(precision, own), np.diag([0.3, 0.5]) ** 2)
    if has_terms:
        capacities = [np.linalg.inv(of_capacity(pattern, stage, capacity)) for capacity in others]
        return block_diag(with_free_scale(precision, own), *capacities)
    for capacity in others:
        precision, own = block_diag(precision, of_capacity(pattern, stage, capacity)), np.append(own, capacity)
    return with_free_scale(precision, own)


def with_free_scale(precision, coefficients):
    """The common factor on all coefficients has the deviation 1, whatever the prior says of it."""
    weighted = precision.diagonal() * coefficients
    without = np.eye(len(weighted)) - np.outer(coefficients, weighted) / (weighted @ coefficients)
    return without @ np.linalg.inv(precision) @ without.T + np.outer(coefficients, coefficients)


def incidence(pattern):
    """(nodes, entries) ones at the ends of each entry."""
    nodes = np.arange(len(pattern.nodes))[:, None]
    return ((nodes == pattern.rows) | (nodes == pattern.columns)).astype(float)


def typical(pattern, edges):
    """The harmonic mean, over the ends of each entry, of the mean size of the short edges there."""
    short = incidence(pattern)[:, : len(edges)] * (pattern.distance[: len(edges)] == 1)
    means = short @ np.abs(edges) / short.sum(axis=1)
    return 2 / (1 / means[pattern.rows] + 1 / means[pattern.columns])


def log_stage_entries(fitting):
    record, pattern = fitting.state.stages[-2], fitting.problem.stiffness.pattern
    matrix = fitting.setup.patterns.stiffness(0).pattern.matrix_of(record.entries.numpy())
    return fitting.state.stretch * pattern.entries_of(matrix), record.stage.width


def corrections(fitting, centre):
    pattern = fitting.problem.stiffness.pattern
    decayed = typical(pattern, centre[: pattern.num_edges]) * 0.35 ** np.maximum(pattern.distance - 1, 0)
    return fitting.problem.stage.width * np.hypot(decayed[: len(centre)], centre)


def of_entries(fitting):
    return np.diag(corrections(fitting, log_stage_entries(fitting)[0]) ** 2)


def of_edges(fitting, coefficients):
    pattern, stage = fitting.problem.stiffness.pattern, fitting.problem.stage
    count = pattern.num_edges
    edges, is_short = coefficients[:count], pattern.distance[:count] == 1
    local, roughness, signed = edges, stage.width, 0.0
    if not stage.logarithmic:
        entries, roughness = log_stage_entries(fitting)
        local, signed = -entries[:count], corrections(fitting, -entries[:count])
    deviations = np.hypot(roughness * np.hypot(local, 0.3 * typical(pattern, local)[:count] * is_short), signed)
    precision = np.diag(is_short * (roughness / 3) ** 2)
    for at_node in incidence(pattern)[:, :count]:
        scaling = at_node * edges / deviations
        precision += (np.diag(at_node) - np.outer(scaling, scaling) / (scaling @ scaling)) / 2
    return block_diag(precision / np.outer(deviations, deviations), np.diag(1 / coefficients[count:] ** 2))


def of_capacity(pattern, stage, capacity):
    places, count = pattern.grid.positions(pattern.solved_nodes), len(capacity)
    links = np.abs(places[:, None] - places).max(axis=2) == 1
    smoothness = (np.diag(links.sum(axis=1)) - links) / 8 / stage.terms.capacity_roughness**2
    level = (np.eye(count) - (1 - 1 / count) / count) / 3**2
    return (level + smoothness) / np.outer(capacity, capacity)


def random_fields(pattern, covariance, data, edges, capacity=None):
    points = data.grid.coordinates().reshape(data.grid.dim, -1).T[pattern.nodes]
    correlation = np.exp(-np.abs(points[:, None] - points).sum(axis=2) / covariance.length)
    ends, count = incidence(pattern)[:, : len(edges)], len(edges)
    axes = np.abs(points[pattern.rows[:count]] - points[pattern.columns[:count]]).argmax(axis=1)
    at_sensors = (data.sensor_matrix().sum(axis=0) > 0.01)[pattern.nodes] @ ends > 0
    logarithms = covariance.smooth**2 * ends.T @ correlation @ ends / 4 + covariance.anisotropy**2 * (
        axes[:, None] == axes
    )
    yield (logarithms + np.diag(covariance.edge**2 + covariance.sensor**2 * at_sensors) + 3**2) * np.outer(edges, edges)
    if capacity is not None:
        solved = correlation[: len(capacity), : len(capacity)]
        yield (covariance.capacity**2 * solved + 3**2) * np.outer(capacity, capacity)
