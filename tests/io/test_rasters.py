"""TIFF, PNG and ESRI grids, and what they say about themselves."""

import sys
from pathlib import Path

import imagecodecs
import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
from PIL import Image

from lodlearn import InputError, read_measurements
from lodlearn.io.contents import TextOptions
from lodlearn.io.media import read_medium

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNTS = np.random.default_rng(0).integers(100, 900, (5, 7, 6)).astype("u2")
GAPS = np.zeros(COUNTS.shape, bool)
GAPS[:, 2:4, 3] = True
HOLED = np.where(GAPS, np.nan, COUNTS)
GREY = {"photometric": "minisblack"}


def geo_tags(no_data="-9999", scale=(5.0, 2.0), corner=(4e5, 5e6), gdal=""):
    tags = [(42113, "s", 0, no_data), (33550, "d", 3, (*scale, 0.0)), (33922, "d", 6, (0, 0, 0, *corner, 0))]
    return tags + [(42112, "s", 0, f"<GDALMetadata>{gdal}</GDALMetadata>")] * bool(gdal)


def esri_text(field, header="xllcorner 0\nyllcorner 0\ncellsize 5\nNODATA_value -1", mark="-1", per_line=6):
    cells = [mark if np.isnan(value) else f"{value:g}" for value in field.ravel()]
    lines = [" ".join(cells[start : start + per_line]) for start in range(0, len(cells), per_line)]
    return "\n".join(["ncols        6", "NROWS 7", header, *lines])


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "lzw", "predictor": True},
        {"compression": "zstd", "tile": (16, 16)},
        {"planarconfig": "separate", "byteorder": ">"},
        {"planarconfig": "contig"},
        {"imagej": True},
        {"ome": True},
    ],
    ids=str,
)
def test_pages_bands_and_channels_are_experiments(options):
    is_contiguous = options.get("planarconfig") == "contig"
    tifffile.imwrite("a.tif", np.moveaxis(COUNTS, 0, -1) if is_contiguous else COUNTS, **GREY, **options)
    np.testing.assert_array_equal(read_measurements("a.tif").u, COUNTS)


@pytest.mark.parametrize(("mark", "dtype"), [("-9999", "i2"), ("-3.40282e+38", "f4"), ("0", "u2"), ("nan", "f4")])
def test_geotiff_applies_no_data_cell_size_and_each_bands_scale(mark, dtype):
    stored = np.where(GAPS, np.finfo("f4").min if "e+38" in mark else float(mark), COUNTS).astype(dtype)
    items = "".join(f'<Item name="SCALE" sample="{band}" role="scale">{band + 1}</Item>' for band in range(5))
    tags = geo_tags(mark, gdal=items + '<Item name="OFFSET" sample="1" role="offset">-3</Item>')
    with tifffile.TiffWriter("a.tif") as file:
        file.write(stored, planarconfig="separate", extratags=tags, metadata=None, **GREY)
        file.write(stored[:, ::2, ::2], planarconfig="separate", subfiletype=1, metadata=None, **GREY)
    data = read_measurements("a.tif")
    np.testing.assert_array_equal(data.u, (HOLED.T * np.arange(1, 6) - [0, 3, 0, 0, 0]).T)
    np.testing.assert_allclose(data.grid.extent, [6 * 2, 5 * 5])
    assert f"no-data value {mark}" in " ".join(data.notes) and "Cell size: 2 × 5, from the file" in data.notes[-1]


@pytest.mark.parametrize(
    ("options", "extent"),
    [
        ({"imagej": True, "resolution": (2, 4), "metadata": {"axes": "TYX", "unit": "mm"}}, [1.5, 2.5]),
        ({"ome": True, "metadata": {"axes": "TYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25}}, [1.5, 2.5]),
        ({"resolution": (2, 4), "resolutionunit": "centimeter"}, [1.5, 2.5]),
        ({"resolution": (72, 72), "resolutionunit": "inch"}, [1, 1]),
    ],
)
def test_size_of_a_pixel(options, extent):
    tifffile.imwrite("a.tif", COUNTS, **options)
    np.testing.assert_allclose(read_measurements("a.tif").grid.extent, extent)
    np.testing.assert_allclose(read_measurements("a.tif", extent=[3, 4]).grid.extent, [3, 4])


def test_a_model_trained_with_its_own_extent_overrides_the_pixel_size_with_a_warning():
    tifffile.imwrite("a.tif", COUNTS, imagej=True, resolution=(2, 4), metadata={"axes": "TYX", "unit": "mm"})
    grid = read_measurements("a.tif", extent=[1.5e-3, 2.5e-3]).grid
    with pytest.warns(UserWarning, match="not the model's"):
        assert read_measurements("a.tif", grid=grid).grid is grid


def test_world_file_gives_the_cell_size_and_a_scanners_resolution_is_named():
    tifffile.imwrite("a.tif", COUNTS, resolution=(300, 300), resolutionunit="inch")
    with pytest.warns(UserWarning, match="resolution of 300"):
        read_measurements("a.tif")
    Path("a.tfw").write_text("5\n0\n0\n-2\n100\n200\n")
    np.testing.assert_allclose(read_measurements("a.tif").grid.extent, [12, 25])


def test_imagej_calibration_and_channels():
    calibration = {"cf": 1, "c0": 20.0, "c1": 0.5, "c2": 0.01}
    tifffile.imwrite("a.tif", np.stack([0 * COUNTS, COUNTS], 1), imagej=True, metadata={"axes": "TCYX"} | calibration)
    with pytest.raises(InputError, match=r"2 channels.*data\.variables\.u=1 to 2"):
        read_measurements("a.tif")
    np.testing.assert_allclose(read_measurements("a.tif", variables={"u": 2}).u, 20 + 0.5 * COUNTS + 0.01 * COUNTS**2.0)
    tifffile.imwrite("b.tif", COUNTS, imagej=True, metadata={"cf": 4, "c0": 1.0, "c1": 0.1})
    with pytest.raises(InputError, match="calibration"):
        read_measurements("b.tif")


def test_colour_pictures_are_refused_but_three_frames_flagged_as_colour_are_read():
    for name, pixels, layout in (("a", COUNTS[:3] // 4, "separate"), ("b", COUNTS[:3].T // 4, "contig")):
        tifffile.imwrite(f"{name}.tif", pixels.astype("u1"), photometric="rgb", planarconfig=layout)
        with pytest.raises(InputError, match="colour picture"):
            read_measurements(f"{name}.tif")
    tifffile.imwrite("c.tif", COUNTS[:3], photometric="rgb", planarconfig="separate")
    with pytest.warns(UserWarning, match="marked as a colour picture"):
        np.testing.assert_array_equal(read_measurements("c.tif").u, COUNTS[:3])


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_transparent_pixels_are_missing(name):
    Image.fromarray(np.stack([COUNTS[0] // 4, 255 * ~GAPS[0]], -1).astype("u1")).save(name)
    np.testing.assert_array_equal(read_measurements(name).u, HOLED[:1] // 4)


def test_no_frame_is_lost_in_silence():
    imageio.imwrite("a.png", (COUNTS // 4).astype("u1"), is_batch=True)
    np.testing.assert_array_equal(read_measurements("a.png").u, COUNTS // 4)
    frames = [Image.fromarray(frame) for frame in COUNTS]
    frames[0].save("a.tif", save_all=True, append_images=frames[1:])
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:-230])
    with pytest.raises(InputError, match="again"):
        read_measurements("a.tif")


def test_missing_codecs_name_the_extra(monkeypatch):
    tifffile.imwrite("a.tif", COUNTS, compression="lzw")

    def without_codecs(*arguments, **options):
        raise ValueError("<COMPRESSION.LZW: 5> requires the 'imagecodecs' package")

    monkeypatch.setattr(tifffile.TiffPageSeries, "asarray", without_codecs)
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    with pytest.raises(InputError, match=r"lodlearn\[formats\]"):
        read_measurements("a.tif")


@pytest.mark.parametrize(
    ("text", "extent"),
    [
        (esri_text(HOLED[0]), [30, 25]),
        (esri_text(HOLED[0], "XLLCENTER 1\nYLLCENTER 1\nCELLSIZE 0,5", "-9999", per_line=10), [3, 2.5]),
        (esri_text(HOLED[0], "dx 2\ndy 3\nnodata_value -3.4028235e38", "-3.402823e+38"), [18, 10]),
        (esri_text(HOLED[0], "north: 14\nsouth: 0\neast: 6\nwest: 0", "*"), [12, 5]),
    ],
)
def test_esri_grids(text, extent):
    Path("a.asc").write_text(text)
    data = read_measurements("a.asc")
    np.testing.assert_array_equal(data.u, HOLED[:1])
    np.testing.assert_allclose(data.grid.extent, extent)
    Path("a.asc").write_text(text.rpartition("\n")[0])
    with pytest.raises(InputError, match="announces 7 rows of 6"):
        read_measurements("a.asc")


def test_binary_esri_grid():
    np.nan_to_num(HOLED[0], nan=-1).astype(">f4").tofile("a.flt")
    Path("a.hdr").write_text("ncols 6\nnrows 7\ncellsize 5\nNODATA_value -1\nbyteorder MSBFIRST\n")
    np.testing.assert_array_equal(read_measurements("a.flt").u, HOLED[:1])


@pytest.mark.parametrize(
    ("other", "meaning"),
    [
        ({"scale": (5.0, 2.5)}, "cell size"),
        ({"corner": (4e5 + 5, 5e6)}, "corner"),
        ({"gdal": '<Item name="SCALE" sample="0" role="scale">0.1</Item>'}, "calibration"),
        ({"gdal": '<Item name="UNITTYPE" sample="0" role="unittype">ft</Item>'}, "unit"),
    ],
)
def test_files_of_a_set_have_to_agree(other, meaning):
    for index, options in enumerate(({}, {}, other)):
        tifffile.imwrite(f"h{index}.tif", COUNTS[index], extratags=geo_tags(**options))
    with pytest.raises(InputError, match=f"h0.tif and h2.tif differ in their {meaning}"):
        read_measurements(".")


def test_each_file_of_a_set_has_its_own_no_data_value():
    for index, mark in enumerate(("-1", "-2")):
        Path(f"h{index}.asc").write_text(esri_text(HOLED[index], f"cellsize 5\nnodata_value {mark}", mark))
    with pytest.warns(UserWarning, match="differ in their no-data value"):
        np.testing.assert_array_equal(read_measurements("*.asc").u, HOLED[:2])


def test_masks_and_media_mind_no_data_and_cell_size():
    Path("u.asc").write_text(esri_text(COUNTS[0] * 1.0))
    sides = np.full((7, 6), np.nan)
    sides[[0, -1]] = 1
    Path("sides.asc").write_text(esri_text(sides))
    assert read_measurements("u.asc", dirichlet="sides.asc").grid.dirichlet.sum() == 12
    np.testing.assert_allclose(read_medium("u.asc", TextOptions())[1], [35, 30])
    with pytest.raises(InputError, match="no value in 30 cells"):
        read_medium("sides.asc", TextOptions())
    Path("f.asc").write_text(esri_text(COUNTS[1] * 1.0, "cellsize 10"))
    with pytest.warns(UserWarning, match="has cells of"):
        read_measurements("u.asc", f="f.asc")


@pytest.mark.parametrize("channels", ["grey", "grey alpha", "red green blue", "red green blue alpha"])
def test_a_png_keeps_all_16_bits(channels):
    counts, alpha = 29000 + COUNTS[0], np.where(GAPS[0], 0, 65535).astype("u2")
    planes = np.dstack([alpha if name == "alpha" else counts for name in channels.split()]).squeeze()
    Path("a.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(planes)))
    np.testing.assert_array_equal(read_measurements("a.png").u[0], 29000 + HOLED[0] if "alpha" in channels else counts)


def test_the_one_transparent_value_of_a_png_is_missing():
    Image.fromarray(np.where(GAPS[0], 0, COUNTS[0] // 4).astype("u1")).save("a.png", transparency=0)
    np.testing.assert_array_equal(read_measurements("a.png").u, HOLED[:1] // 4)


@pytest.mark.parametrize("slices", [1, 4])
def test_each_file_of_an_ome_data_set_gives_its_own_planes(slices):
    volumes = np.stack([COUNTS + index for index in range(slices)], axis=1)
    uuids = [f"urn:uuid:00000000-0000-4000-8000-{frame:012}" for frame in range(5)]
    planes = "".join(
        f'<TiffData FirstT="{frame}" IFD="0" PlaneCount="{slices}">'
        f'<UUID FileName="t{frame}.ome.tif">{uuid}</UUID></TiffData>'
        for frame, uuid in enumerate(uuids)
    )
    sizes = f'SizeX="6" SizeY="7" SizeZ="{slices}" SizeC="1" SizeT="5"'
    sizes += ' PhysicalSizeX="2" PhysicalSizeY="2" PhysicalSizeZ="3"'
    for frame, uuid in enumerate(uuids):
        description = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{uuid}">'
            f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" {sizes}>'
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"t{frame}.ome.tif", volumes[frame], description=description, metadata=None, **GREY)
    data = read_measurements(".")
    np.testing.assert_array_equal(data.u, volumes.squeeze())
    assert data.grid.spacing.tolist() == [3, 2, 2][-data.grid.dim :]
