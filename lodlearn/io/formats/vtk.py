"""Arrays on a grid for ParaView: legacy .vtk, XML .vti for equal cells, and the indices of time series."""

import base64
import json
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from lodlearn.mesh.domain import Domain
from lodlearn.mesh.grid import Grid

Arrays = dict[str, np.ndarray]
_HEADINGS = {1: "SCALARS {} double 1\nLOOKUP_TABLE default", 3: "VECTORS {} double", 9: "TENSORS {} double"}


def write_vtk(path: Path, grid: Grid, on_nodes: Arrays, on_cells: Arrays | None = None) -> None:
    """A graded grid lists all its points, and that of a survey does so in map coordinates.

    An array with one further axis holds vectors, and one with two holds tensors.
    """
    shape, origin, spacing = _box(grid)
    with path.open("wb") as stream:
        stream.write(b"# vtk DataFile Version 3.0\nlodlearn\nBINARY\n")
        if grid.is_uniform and grid.site is None:
            stream.write(
                f"DATASET STRUCTURED_POINTS\nDIMENSIONS {shape}\nORIGIN {origin}\nSPACING {spacing}\n".encode()
            )
        else:
            points = np.zeros((grid.num_nodes, 3))
            points[:, : grid.dim] = grid.map_coordinates().T.reshape(-1, grid.dim)
            stream.write(f"DATASET STRUCTURED_GRID\nDIMENSIONS {shape}\nPOINTS {grid.num_nodes} double\n".encode())
            stream.write(points.astype(">f8").tobytes() + b"\n")
        for heading, arrays in (
            (f"POINT_DATA {grid.num_nodes}", on_nodes),
            (f"CELL_DATA {grid.active.size}", on_cells),
        ):
            if arrays:
                stream.write(f"{heading}\n".encode())
                for name, values in arrays.items():
                    rows = _rows(grid, values)
                    stream.write(f"{_HEADINGS[rows.shape[1]].format(name)}\n".encode())
                    stream.write(rows.astype(">f8").tobytes() + b"\n")


def write_vti(path: Path, grid: Grid, on_nodes: Arrays, on_cells: Arrays | None = None) -> None:
    _, origin, spacing = _box(grid)
    box = " ".join(f"0 {count}" for count in (*grid.cells, 0, 0)[:3])
    with path.open("w", encoding="ascii") as stream:
        stream.write(
            '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
            f'<ImageData WholeExtent="{box}" Origin="{origin}" Spacing="{spacing}">\n'
            f'<Piece Extent="{box}">'
        )
        for tag, arrays in (("PointData", on_nodes), ("CellData", on_cells)):
            if not arrays:
                continue
            first = next(iter(arrays))
            stream.write(f'<{tag} {("Scalars", "Vectors", "Tensors")[arrays[first].ndim - grid.dim]}="{first}">\n')
            for name, values in arrays.items():
                rows = _rows(grid, values)
                raw, width = (
                    rows.astype("<f8").tobytes(),
                    f' NumberOfComponents="{rows.shape[1]}"' * (rows.shape[1] > 1),
                )
                encoded = base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()
                stream.write(f'<DataArray type="Float64" Name="{name}"{width} format="binary">{encoded}</DataArray>\n')
            stream.write(f"</{tag}>")
        stream.write("</Piece></ImageData></VTKFile>\n")


def in_three_dimensions(grid: Domain, values: np.ndarray) -> np.ndarray:
    """Values on the nodes or cells, with a last axis of 1, 3 or 9: vectors and tensors are filled up with zeros."""
    axes = len(grid.shape)
    filled = np.pad(values.astype(float), [(0, 0)] * axes + [(0, 3 - grid.dim)] * (values.ndim - axes))
    return filled.reshape(*values.shape[:axes], -1)


def _rows(grid: Grid, values: np.ndarray) -> np.ndarray:
    """One for each place, with x running fastest."""
    filled = in_three_dimensions(grid, values)
    return filled.reshape(-1, filled.shape[-1], order="F")


def write_pvd(path: Path, times: dict[str, float]) -> None:
    rows = "".join(f'<DataSet timestep="{time!r}" file={quoteattr(name)}/>\n' for name, time in times.items())
    path.write_text(f'<VTKFile type="Collection" version="1.0"><Collection>\n{rows}</Collection></VTKFile>\n', "utf-8")


def write_series(path: Path, times: dict[str, float]) -> None:
    files = [{"name": name, "time": time} for name, time in times.items()]
    path.write_text(json.dumps({"file-series-version": "1.0", "files": files}, indent=1))


def _box(grid: Grid) -> list[str]:
    """The numbers of nodes, the origin and the spacing, each along three axes."""
    triples = (*grid.shape, 1, 1), (*(float(axis[0]) for axis in grid.axes), 0, 0), (*grid.spacing.tolist(), 1.0, 1.0)
    return [" ".join(map(str, numbers[:3])) for numbers in triples]
