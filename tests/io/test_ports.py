import numpy as np
import pytest
from rigs import between_faces, medium_for

import lodlearn
from lodlearn import InputError, read_measurements
from lodlearn.io.writing import write_measurements

GRID, FACES = between_faces(), ["x==0", "x>0.99"]
DATA = lodlearn.generate(GRID, medium_for(GRID), experiments=3)
FILMS = lodlearn.generate(GRID, medium_for(GRID), experiments=3, time=np.linspace(0, 0.1, 5))
WAVES = lodlearn.generate(GRID, medium_for(GRID), experiments=2, frequency=[1.0, 2.0])


@pytest.fixture(autouse=True)
def images():
    np.savez("images.npz", u=DATA.u, extent=GRID.extent)


@pytest.mark.parametrize("ending", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize("data", [DATA, FILMS, WAVES], ids=["steady", "films", "amplitudes"])
def test_ports_and_loads_come_back_from_a_file(data, ending, tmp_path):
    stated = lodlearn.Measurements(**data.arrays(), port_loads_std=[0.1, 0.2])
    again = read_measurements(write_measurements(tmp_path / f"data{ending}", stated))
    for key in ("ports", "port_loads", "port_loads_std"):
        np.testing.assert_array_equal(getattr(again, key), getattr(stated, key))


def test_formulas_labels_and_masks_give_the_same_ports_as_the_only_dirichlet_nodes():
    np.savetxt("labels.csv", GRID.ports, "%d", ",")
    np.save("right.npy", GRID.ports == 2)
    for ports in (FACES, "labels.csv", ["x==0", "right.npy"], GRID.ports, "(x==0) + 2*(x==1)"):
        data = read_measurements("images.npz", ports=ports)
        np.testing.assert_array_equal(data.ports, GRID.ports)
        np.testing.assert_array_equal(data.grid.dirichlet, GRID.dirichlet)
    assert read_measurements("images.npz", ports=FACES, dirichlet="y==0").grid.dirichlet.sum() == 2 * 7 + 7


def test_loads_come_from_a_list_or_a_table_with_gaps(tmp_path):
    expected = [[1.5, -1.5], [np.nan, 2.0], [-3.0, 3.0]]
    (tmp_path / "loads.csv").write_text("hot;cold\n1,5;-1,5\n;2\n-3;3\n")
    for loads in ("loads.csv", [[1.5, -1.5], [None, 2], [-3, 3]]):
        np.testing.assert_array_equal(
            read_measurements("images.npz", ports=FACES, port_loads=loads).port_loads, expected
        )
    assert read_measurements("images.npz", ports=["x==0"], port_loads=[1, 2, 3]).port_loads.tolist() == [[1], [2], [3]]


def test_the_loads_of_films_have_a_row_per_frame():
    np.savez("films.npz", u=FILMS.u, time=FILMS.time, extent=GRID.extent)
    np.savetxt("loads.csv", FILMS.port_loads.reshape(-1, 2), delimiter=",")
    for loads in ("loads.csv", FILMS.port_loads):
        np.testing.assert_allclose(
            read_measurements("films.npz", ports=FACES, port_loads=loads).port_loads, FILMS.port_loads
        )


def test_selecting_and_binning_keep_ports_and_loads_together(tmp_path):
    data = read_measurements(write_measurements(tmp_path / "data.npz", DATA), select={"experiment": "1:3"}, bin=2)
    np.testing.assert_array_equal(data.port_loads, DATA.port_loads[1:])
    assert data.ports.tolist() == [[1] * 3, [0] * 3, [0] * 3, [2] * 3]
    loads = read_measurements("images.npz", ports=FACES, port_loads=DATA.port_loads, select={"experiment": "1:3"})
    np.testing.assert_array_equal(loads.port_loads, DATA.port_loads[1:])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ports": ["x==0", "y==0"]}, "ports 1 and 2 overlap"),
        ({"ports": ["x==0", "x==2"]}, "Port 2 holds no node"),
        ({"ports": ["x==0", "x"]}, "Port 2 is 'x', but must be true or false"),
        ({"port_loads": [[1, -1]] * 3}, "but there are none"),
        ({"ports": FACES, "port_loads": [[1, -1]]}, r"shape \(1, 2\).*\(3, 2\)"),
        ({"ports": FACES, "port_loads": "x"}, "Give a list"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(settings, message):
    with pytest.raises(InputError, match=message):
        read_measurements("images.npz", **settings)


def test_a_format_without_room_for_loads_says_so(tmp_path):
    with pytest.warns(UserWarning, match="cannot hold the loads at the ports"):
        write_measurements(tmp_path / "fields.vtk", DATA)
