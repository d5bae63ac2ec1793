"""Meshes as programs write them, and clouds of points."""

import copy
import pickle

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from mesh_rigs import PLATE, boxes, irregular

import lodlearn
from lodlearn import InputError, Measurements, Mesh
from lodlearn.mesh.cloud import triangulated

SQUARE = irregular((4, 4))
POINTS, CELLS = SQUARE.points, SQUARE.elements.astype(int)


def rim_of_box(points):
    return ((points == 0) | (points == 1)).any(axis=1)


@given(st.sampled_from([(3, 4), (3, 2, 3)]), st.integers(0, 1000))
def test_boxes_are_split_without_a_slit_in_any_numbering(cells, seed):
    (points, elements), random = boxes(cells, seed=seed), np.random.default_rng(seed)
    order = random.permutation(len(points))
    mesh, plain = Mesh(points[order], np.argsort(order)[elements]), Mesh(points, elements)
    assert mesh.simplices.volumes.sum() == pytest.approx(1) and "are split into" in mesh.notes[0]
    np.testing.assert_array_equal(mesh.dirichlet, rim_of_box(mesh.points))
    np.testing.assert_array_equal(order[mesh.elements], plain.elements)


def test_wedges_pyramids_and_collapsed_cells_fit_beside_boxes():
    points, (first, second, third) = boxes((3, 1, 1))
    points = np.vstack([points, points[third].mean(axis=0)])
    sides = [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]
    pyramids = np.array([[*third[list(side)], len(points) - 1] for side in sides])
    mesh = Mesh(
        points, [np.array([first, second[[0, 1, 2, 2, 4, 5, 6, 6]]]), second[None, [0, 2, 3, 4, 6, 7]], pyramids]
    )
    assert mesh.simplices.volumes.sum() == pytest.approx(1) and mesh.free.sum() == 1


def test_a_dart_is_cut_from_its_inner_corner():
    assert Mesh([[0, 0], [2, 1], [0, 2], [1, 1]], [[0, 1, 2, 3]]).simplices.volumes.sum() == pytest.approx(1)


@pytest.mark.parametrize("kind", [skfem.MeshTri2, skfem.MeshTet2])
def test_a_mesh_of_second_order_keeps_all_its_nodes(kind):
    other = kind().refined(1)
    mesh = Mesh(other.doflocs.T, other.dofs.element_dofs.T)
    assert mesh.in_sample.all() and len(mesh.elements) == 2**mesh.dim * other.nelements
    assert "second order" in mesh.notes[0] and mesh.simplices.volumes.sum() == pytest.approx(1)
    np.testing.assert_array_equal(mesh.dirichlet, rim_of_box(mesh.points))


def with_node_twice():
    cells = CELLS.copy()
    cells[5, 0] = len(POINTS)
    return np.vstack([POINTS, POINTS[CELLS[5, 0]]]), cells


MENDED = {
    "count from 1": (POINTS, CELLS + 1.0),
    "transposed": (POINTS.T, CELLS.T),
    "x and z are taken as x and y": (np.insert(POINTS, 1, 7.0, axis=1), CELLS),
    "merged into it: 1, first node 25 into": with_node_twice(),
    "belong to no cell: 1, first node 25": (np.vstack([POINTS, [9, 9]]), CELLS),
    "repeat another are left out: 1, first cell 32": (POINTS, np.vstack([CELLS, CELLS[3, ::-1]])),
    "no volume are left out: 1, first cell 32": (POINTS, np.vstack([CELLS, [1, 1, 2]])),
    "no volume are left out: 1, first cell 0": (POINTS, np.vstack([np.flatnonzero(POINTS[:, 0] == 0)[:3], CELLS])),
}


@pytest.mark.parametrize("note", MENDED)
def test_what_is_mended_is_noted_and_solves_alike(note):
    mesh = Mesh(*MENDED[note])
    data = Measurements(np.zeros((1, *mesh.shape)), points=MENDED[note][0], elements=MENDED[note][1])
    assert note in " ".join(mesh.notes) and data.notes == mesh.notes and mesh.extent.tolist() == [1, 1]
    fields, expected = (
        lodlearn.Simulator(own, lodlearn.SparseStiffness(own).to_scipy()).simulate(np.zeros(own.shape), 1.0)
        for own in (mesh, SQUARE)
    )
    np.testing.assert_allclose(fields, np.append(expected, [np.nan] * (mesh.num_nodes - 25)), atol=1e-12)


def folded():
    points = POINTS.copy()
    points[np.flatnonzero(SQUARE.free)[0]] += 0.6
    return points, CELLS


FAN = [[0, 0], [2, 0], [1, 0], [1, 1], [1, -1]]
TWO = np.vstack([POINTS, POINTS + 2]), np.vstack([CELLS, CELLS + 25])
REFUSED = {
    "Cell 3 names the node 40": (POINTS, np.vstack([CELLS[:3], [0, 1, 40]])),
    "Cell 0 names the node 0.5": (POINTS, [[0, 1, 0.5]]),
    r"Node 25 has the coordinates \[nan": (np.vstack([POINTS, [np.nan, 0]]), CELLS),
    "Cell 3 has no volume": (FAN, [[0, 2, 3], [2, 1, 3], [0, 1, 4], [0, 1, 2]]),
    "The cells 0 and 2 touch without sharing": (FAN, [[0, 2, 3], [2, 1, 3], [0, 1, 4]]),
    r"The cells \d+ and \d+ overlap": folded(),
    "overlap. Check that the node numbers in elements count from 0": (np.vstack([POINTS, [9, 8], [8, 9]]), CELLS + 1),
    "Cell 0 is folded": ([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2, 3]]),
    "curved or tilted surface": (np.column_stack([POINTS, POINTS[:, 0] ** 2]), CELLS),
    "5 nodes per cell": (POINTS, CELLS[:, [0, 1, 2, 0, 1]]),
    "use a grid with the coordinates x": (POINTS[:, :1], CELLS[:, :2]),
    r"elements has shape \(0, 3\)": (POINTS, CELLS[:0]),
    "region around cell 32 has no Dirichlet node": (*TWO, TWO[0][:, 0] == 0),
}


@pytest.mark.parametrize("message", REFUSED)
def test_other_faults_are_refused_with_their_first_offender(message):
    with pytest.raises(InputError, match=message):
        Mesh(*REFUSED[message])


def test_separate_pieces_need_a_hold_each():
    assert "2 separate pieces; the second begins at cell 32" in Mesh(*TWO).notes[0]
    with pytest.raises(InputError, match="part around cell 32 shares no whole side"):
        Mesh(*TWO, TWO[0][:, 0] == 0, components=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": POINTS}, "points and elements belong together"),
        (SQUARE.geometry() | {"extent": [1, 1]}, "Leave out extent"),
        (SQUARE.geometry() | {"u": np.zeros((2, 24))}, r"must be \(experiments, 25\)"),
        (SQUARE.geometry() | {"u": np.full((1, 25), np.nan)}, r"first at node \d+ of experiment 0"),
    ],
)
def test_measurements_that_do_not_suit_their_mesh_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Measurements(**arguments)


def test_values_per_cell_follow_the_cells_that_are_split():
    points, elements = boxes((2, 2))
    data = Measurements(points=points, elements=elements, active=[1, 1, 1, 0], density=[1, 2, 3, 4], frequency=1)
    assert data.density.tolist() == [1, 1, 2, 2, 3, 3, 0, 0] and data.grid.in_sample.sum() == 8


def test_a_mesh_can_be_copied_after_it_was_drawn():
    mesh = lodlearn.read_mesh(PLATE)
    shown = mesh.picture().of(mesh.points[:, 0])
    assert np.nanmax(np.abs(shown - mesh.picture().axes[0][:, None])) < 1e-6 and np.isnan(shown[75, 100])
    for other in (copy.deepcopy(mesh), pickle.loads(pickle.dumps(mesh))):
        mesh.require_same("The copy", other)
        assert other.groups.keys() == mesh.groups.keys()


@pytest.mark.parametrize("kind", ["lattice", "jittered", "random"])
@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_joined_points_keep_a_hole_and_a_notch_open_and_no_other(kind, unit):
    random, points = np.random.default_rng(0), np.argwhere(np.ones((41, 41))) / 40
    points = (
        random.random((4000, 2))
        if kind == "random"
        else points + random.normal(0, 3e-3 * (kind != "lattice"), points.shape)
    )
    points = points[(np.hypot(*(points - 0.3).T) > 0.12) & ~(points > 0.6).all(axis=1)]
    mesh = triangulated(unit * points + 50 * unit)
    centres = points[mesh.elements].mean(axis=1)
    assert np.hypot(*(centres - 0.3).T).min() > 0.11 and not (centres > 0.63).all(axis=1).any()
    edges = (3 * len(mesh.elements) + mesh.rim().sum()) / 2
    assert mesh.in_sample.all() and mesh.num_nodes - edges + len(mesh.elements) == 0, "Euler's count for one hole"


def test_joined_points_give_back_the_holes_of_a_mesh_and_the_void_of_a_lattice():
    plate, lattice = lodlearn.read_mesh(PLATE), np.argwhere(np.ones((10, 10, 10))) * 1.0
    np.testing.assert_array_equal(triangulated(plate.points).rim(), plate.rim())
    assert triangulated(lattice).simplices.volumes.sum() == pytest.approx(9**3)
    hollow = triangulated(lattice[np.linalg.norm(lattice - 4.5, axis=1) > 3])
    distances = np.linalg.norm(hollow.points[hollow.elements].mean(axis=1) - 4.5, axis=1)
    assert (
        hollow.in_sample.all()
        and distances.min() > 3
        and hollow.simplices.volumes.sum() > 9**3 - 4 * np.pi / 3 * 3.8**3
    )


def test_stray_points_are_left_out_and_a_line_is_refused():
    mesh = triangulated(np.vstack([np.argwhere(np.ones((9, 9))), [40, 40]]) * 1.0)
    assert "no cell: 1, first node 81" in mesh.notes[-1]
    with pytest.raises(InputError, match="do not span 2 dimensions"):
        triangulated(np.arange(8.0)[:, None] * [1, 2])
