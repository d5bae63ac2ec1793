"""MR elastography: phase images in, and results that overlay the scan out."""

import struct
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pytest

import lodlearn
from lodlearn import InputError, read_measurements

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MODULUS, HERTZ, VOXEL = 2000 * (1 + 0.2j), 50, 2.0
LAS = np.array([[-VOXEL, 0, 0, 90], [0, VOXEL, 0, -126], [0, 0, VOXEL, -72], [0, 0, 0, 1]])
FLIP = [[0, -1], [1, 1], [2, 1]]
PHASES = {"frequency": HERTZ, "phase_offsets": 8, "wrapped": True, "phase_unit": 4096}


def save(path, values, affine=LAS, change=None):
    image = nibabel.Nifti1Image(values, affine)
    image.header.set_xyzt_units("mm")
    Path(path).parent.mkdir(exist_ok=True)
    (image if change is None else image.as_reoriented(change)).to_filename(path)
    return path


def shear_waves(shape):
    """Three plane waves in a uniform gel, in radians of phase. They are strong enough to wrap."""
    places = 1e-3 * VOXEL * (np.indices(shape).T - np.array(shape) / 2).T
    wavenumber, directions = (
        2 * np.pi * HERTZ * np.sqrt(1000 / MODULUS),
        np.array([[4, 1, 1], [-1, 3, 1], [2, -2, -1.0]]),
    )
    directions = directions[:, : len(shape)] / np.linalg.norm(directions[:, : len(shape)], axis=1, keepdims=True)
    return 2.2 * np.exp(-1j * wavenumber * np.tensordot(directions, places, 1))


def phase_images(amplitudes, count=8, inside=True):
    """(components, offsets, …) integers with π at 4096, on a sloping background and with noise round the sample."""
    random = np.random.default_rng(0)
    turns = np.exp(2j * np.pi * np.arange(count) / count).reshape(-1, *[1] * (amplitudes.ndim - 1))
    phases = (amplitudes[:, None] * turns).real + 0.2 * np.indices(amplitudes.shape[1:])[0] + 2.5
    phases = np.where(inside, phases, random.uniform(0, 7, phases.shape))
    return np.rint(np.angle(np.exp(1j * phases)) * 4096 / np.pi).astype("i2")


def test_24_wrapped_phase_images_in_mm_give_the_modulus_of_their_amplitudes_in_metres(cli):
    amplitudes = shear_waves((16, 14, 6))
    inside = np.broadcast_to(np.hypot(*(np.indices((16, 14)).T - [7.5, 6.5]).T)[..., None] < 7.6, (16, 14, 6))
    for number, image in enumerate(np.concatenate(phase_images(amplitudes, inside=inside))):
        save(f"scan/image{number}.nii", image)
    save("mask.nii", inside.astype("u1"))
    keys = ["data.axes=[component,phase_offset,x,y,z]", "data.active=mask.nii", "data.dirichlet=rim"]
    keys += [f"data.{key}={value}" for key, value in (PHASES | {"length_unit": "m", "density": 1000}).items()]
    # A search for the roughness could end differently for the two, after so few steps.
    recipe = {"roughness": 0.1, "max_steps": 4, "posterior_samples": 0}
    keys += ["model.equation=wave", "model.ell=0", *(f"recipe.{key}={value}" for key, value in recipe.items())]
    cli("train", "data.path=scan", *keys, "output_dir=run", "progress=false")
    active = lodlearn.load("run/model.ckpt").grid.active
    np.savez("exact.npz", u=amplitudes, extent=[0.03, 0.026, 0.01], active=active, frequency=HERTZ, density=1000)
    reference = lodlearn.fit(read_measurements("exact.npz", dirichlet="rim"), equation="wave", ell=0, **recipe)
    cli("export", "checkpoint=run/model.ckpt", "output=modulus.nii")
    image = nibabel.load("modulus.nii")
    found = np.median(image.get_fdata()[active])
    expected = np.median(np.einsum("...ii", reference.conductivity())[active]) / 3
    assert found == pytest.approx(expected, rel=0.02) and found == pytest.approx(MODULUS.real, rel=0.05)
    np.testing.assert_allclose(image.affine @ [0, 0, 0, 1], LAS @ [0.5, 0.5, 0.5, 1])


@pytest.mark.parametrize("count", [3, 4, 5, 6, 8, 12])
@pytest.mark.parametrize("shape", [(24,), (22, 20), (14, 12, 5)])
def test_unwrapping_gives_the_amplitudes_in_each_piece_of_the_sample(shape, count):
    amplitudes, inside = shear_waves(shape), np.ones(shape, bool)
    inside[shape[0] // 2 - 1] = False
    # Few offsets cannot tell whole turns from a strong motion of the whole piece.
    amplitudes = 0.8 * amplitudes + (5j if count in (5, 8, 12) else 0)
    np.savez("a.npz", u=phase_images(amplitudes, count, inside), active=inside)
    axes = ["component", "phase_offset", *"xyz"[: len(shape)]]
    data = read_measurements("a.npz", axes=axes, dirichlet="rim", **PHASES | {"phase_offsets": count})
    np.testing.assert_allclose(data.u[:, inside] * np.pi / 4096, amplitudes[:, inside], atol=2e-3)


def test_wrapped_phases_do_not_pass_as_displacements():
    save("a.nii", np.moveaxis(phase_images(shear_waves((22, 20)))[0], 0, -1)[:, :, None])
    with pytest.warns(UserWarning, match="data.wrapped=true") as caught:
        read_measurements("a.nii", **PHASES | {"wrapped": False})
    assert "jump" in str(caught[0].message) and "phase_unit has no effect" in str(caught[1].message)
    with pytest.warns(UserWarning, match="phase_unit too large"):
        read_measurements("a.nii", **PHASES | {"phase_unit": 32768})
    for unit, message in ((None, "scanner's integers"), (2048, "more than one turn")):
        with pytest.raises(InputError, match=message):
            read_measurements("a.nii", **PHASES | {"phase_unit": unit})


def test_noise_that_is_not_masked_is_named():
    np.save("a.npy", phase_images(shear_waves((22, 20)), inside=np.indices((22, 20))[0] < 11))
    with pytest.warns(UserWarning) as caught:
        read_measurements("a.npy", **PHASES)
    assert "Leave out what is noise with data.active" in str(caught[0].message)


def test_a_volume_per_offset_and_offsets_in_the_wrong_order():
    amplitudes = shear_waves((12, 10, 5)) / 4
    images = (amplitudes[:, None] * np.exp(2j * np.pi * np.arange(8) / 8)[:, None, None, None]).real
    for number, image in enumerate(images[0]):
        save(f"one/{number}.nii", image)
    np.testing.assert_allclose(read_measurements("one", phase_offsets=8, frequency=HERTZ).u, amplitudes[:1])
    for number, image in enumerate(np.concatenate(images.swapaxes(0, 1))):
        save(f"all/{number}.nii", image)
    with pytest.warns(UserWarning, match="Check their order"):
        read_measurements("all", phase_offsets=8, frequency=HERTZ)
    data = read_measurements("all", axes=["phase_offset", "component", "x", "y", "z"], phase_offsets=8, frequency=HERTZ)
    np.testing.assert_allclose(data.u, amplitudes)


def test_millimetres_beside_a_density_are_pointed_out():
    save("a.nii", np.moveaxis(shear_waves((9, 7)), 0, -1)[:, :, None])
    with pytest.warns(UserWarning, match="in mm, so a density in kg/m³"):
        read_measurements("a.nii", frequency=HERTZ, density=1000)
    grid = read_measurements("a.nii", frequency=HERTZ, density=1000, length_unit="m").grid
    np.testing.assert_allclose(grid.spacing, 0.002)
    with pytest.raises(InputError, match=r"data\.length_unit converts"):
        read_measurements("a.nii", frequency=HERTZ, grid=grid)


def test_the_offset_of_a_complex_volume_is_added_to_both_parts():
    raw = bytearray(Path(save("a.nii", np.full((9, 9, 1, 3), 1 + 1j, "c8"))).read_bytes())
    struct.pack_into("=ff", raw, 112, 2.0, 10.0)
    Path("a.nii").write_bytes(raw)
    assert (read_measurements("a.nii", frequency=HERTZ).u == 12 + 12j).all()


@pytest.mark.parametrize("change", [FLIP, [[1, 1], [2, -1], [0, 1]]])
def test_volumes_in_other_orientations_are_turned_and_those_elsewhere_are_not_joined(change):
    fields, mask = shear_waves((9, 7, 6)).real, np.indices((9, 7, 6))[0] < 6
    for number, field in enumerate(fields):
        save(f"set/{number}.nii", field, change=None if number else change)
    data = read_measurements("set", active=save("mask.nii", mask.astype("u1"), change=change), dirichlet="rim")
    np.testing.assert_equal((data.u, data.grid.in_sample), (fields, mask))
    with pytest.warns(UserWarning, match=r"lies RAS at \(0, 0, 0\).*voxel by voxel"):
        careless = read_measurements("set", active=save("mask.nii", mask.astype("u1"), np.eye(4)), dirichlet="rim")
    np.testing.assert_array_equal(careless.grid.in_sample, mask)
    save("set/3.nii", fields[0], LAS + np.outer([10, 0, 0, 0], [0, 0, 0, 1]))
    with pytest.raises(InputError, match=r"place in the scanner: LAS at \(90, .* against LAS at \(100"):
        read_measurements("set")


@pytest.mark.parametrize(
    "keys",
    [
        [],
        ["data.select.z=3"],
        ["data.bin=2", "data.select.y=1:9"],
        ["data.axes=[z,x,y,experiment]", "data.select.x=2"],
        ["data.values=voxel", "data.boundary=0"],
    ],
    ids=" ".join,
)
def test_each_value_of_a_result_lies_where_it_does_in_the_scan(cli, keys):
    turn = nibabel.eulerangles.euler2mat(0.3, 0.1, -0.2)
    affine = nibabel.affines.from_matvec(turn @ LAS[:3, :3], LAS[:3, 3])

    def places(affine, shape):
        return nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))

    # The coordinates of the scanner are harmonic, so a uniform sample returns them.
    save("scan.nii", places(affine, (8, 10, 6)), affine)
    settings = {key[5:].partition("=")[0]: key.partition("=")[2] for key in keys}
    select = {name[7:]: settings.pop(name) for name in list(settings) if name.startswith("select")}
    data = read_measurements("scan.nii", select=select, **settings | {"bin": int(settings.get("bin", 1))})
    lodlearn.Simulator(data.grid, lodlearn.LOD(data.grid, np.ones(data.grid.cells), 0).stiffness()).save("model.ckpt")
    cli("simulate", "checkpoint=model.ckpt", "boundary=x", "output=formula.nii")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A .nii file holds the fields only")
        cli("simulate", "checkpoint=model.ckpt", "input=scan.nii", *keys, "output=out.nii")
    out = nibabel.load("out.nii")
    np.testing.assert_array_equal(nibabel.load("formula.nii").affine, out.affine)
    assert out.header.get_xyzt_units()[0] == "mm"
    if "data.values=voxel" in keys:
        np.testing.assert_allclose(out.affine @ [0.5, 0.5, 0.5, 1], affine[:, 3], atol=1e-4)
    else:
        np.testing.assert_allclose(out.get_fdata(), places(out.affine, out.shape[:3]), atol=1e-3)


def test_a_result_takes_the_place_of_its_input_or_of_its_grid(cli):
    grid = lodlearn.Grid(x=100 + VOXEL * np.arange(9), y=-5 + VOXEL * np.arange(7))
    lodlearn.Simulator(grid, lodlearn.LOD(grid, np.ones(grid.cells), 0).stiffness()).save("model.ckpt")
    cli("simulate", "checkpoint=model.ckpt", "boundary=x", "output=own.nii")
    assert nibabel.load("own.nii").affine[:2, 3].tolist() == [100, -5]
    save("scan.nii", np.moveaxis(shear_waves((9, 7)).real, 0, -1)[:, :, None])
    cli("simulate", "checkpoint=model.ckpt", "input=scan.nii", "output=out.nii")
    assert (nibabel.load("out.nii").affine == LAS).all() and nibabel.load("out.nii").shape == (9, 7, 1, 3)


def test_a_scan_in_another_orientation_than_the_training_data_is_pointed_out():
    fields = np.moveaxis(shear_waves((9, 7, 6)).real, 0, -1)
    grid = read_measurements(save("a.nii", fields)).grid
    with pytest.warns(UserWarning, match="lies RAS .* the training data LAS"):
        read_measurements(save("b.nii", fields, change=FLIP), grid=grid)
