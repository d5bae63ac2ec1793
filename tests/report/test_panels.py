import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg

import lodlearn
from lodlearn.report.panels import panels


def drawn(grid, field, **style):
    figure, ((panel,),) = panels(1, 1)
    panel.draw_field(grid, field, "title", **style)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels, box = np.asarray(canvas.buffer_rgba())[::-1], panel.box.transformed(figure.dpi_scale_trans)

    def colour_at(x, y):
        return tuple(pixels[int(box.y0 + y * box.height), int(box.x0 + x * box.width)])

    return colour_at, [text.get_text() for text in figure.texts]


def test_a_map_shows_each_cell_in_its_place():
    colour_at, _ = drawn(lodlearn.Grid(x=[0, 0.2, 1], y=[0, 0.5, 1]), np.array([[0.0, 1.0], [0.5, np.nan]]))
    for place, value in (((0.1, 0.2), 0.0), ((0.1, 0.8), 1.0), ((0.3, 0.2), 0.5)):
        assert colour_at(*place) == colormaps["viridis"](value, bytes=True)
    assert colour_at(0.3, 0.8) == (204, 204, 204, 255)


def test_labels_tell_close_values_apart_and_odd_fields_still_draw():
    grid = lodlearn.Grid((2, 2))
    ticks = [text for text in drawn(grid, 293 + 0.01 * np.eye(3))[1] if "293" in text]
    assert len(set(ticks)) == len(ticks) > 2
    for field in (np.zeros((3, 3)), np.full((3, 3), np.nan)):
        assert "title" in drawn(grid, field)[1]
