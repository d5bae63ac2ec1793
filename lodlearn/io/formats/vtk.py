"""Fields for ParaView, one point array per experiment: legacy .vtk and XML .vti."""

import base64
from pathlib import Path
from typing import Any

import numpy as np


def write_vtk(path: Path, arrays: dict[str, Any]) -> None:
    shape, spacing, fields = _image(arrays)
    header = f"# vtk DataFile Version 3.0\nlodlearn\nBINARY\nDATASET STRUCTURED_POINTS\nDIMENSIONS {_words(shape)}\n"
    with path.open("wb") as stream:
        stream.write(f"{header}ORIGIN 0 0 0\nSPACING {_words(spacing)}\nPOINT_DATA {np.prod(shape)}\n".encode())
        for name, values in fields.items():
            stream.write(f"SCALARS {name} double 1\nLOOKUP_TABLE default\n".encode())
            stream.write(values.astype(">f8").tobytes() + b"\n")


def write_vti(path: Path, arrays: dict[str, Any]) -> None:
    shape, spacing, fields = _image(arrays)
    box = _words([bound for count in shape for bound in (0, count - 1)])
    with path.open("w", encoding="ascii") as stream:
        stream.write(
            '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
            f'<ImageData WholeExtent="{box}" Origin="0 0 0" Spacing="{_words(spacing)}">\n'
            f'<Piece Extent="{box}"><PointData Scalars="u_0">\n'
        )
        for name, values in fields.items():
            encoded = base64.b64encode(values.nbytes.to_bytes(8, "little") + values.astype("<f8").tobytes()).decode()
            stream.write(f'<DataArray type="Float64" Name="{name}" format="binary">{encoded}</DataArray>\n')
        stream.write("</PointData></Piece></ImageData></VTKFile>\n")


def _image(arrays: dict[str, Any]) -> tuple[list[int], list[float], dict[str, np.ndarray]]:
    """Sizes and spacings along three axes, and the fields with x running fastest."""
    shape, lacking = arrays["u"].shape[1:], 4 - arrays["u"].ndim
    spacing = (arrays["extent"] / (np.array(shape) - 1)).tolist()
    fields = {f"u_{index}": field.ravel(order="F") for index, field in enumerate(arrays["u"])}
    return [*shape, *[1] * lacking], [*spacing, *[1.0] * lacking], fields


def _words(numbers: list[Any]) -> str:
    return " ".join(map(str, numbers))
