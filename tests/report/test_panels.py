import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg

import lodlearn
from lodlearn.report.charts import Chart
from lodlearn.report.panels import panels


def drawn(grid, field, **style):
    figure, ((panel,),) = panels(1, 1)
    panel.draw_field(grid, field, "title", **style)
    return rendered(figure, panel)


def rendered(figure, panel):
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


def test_a_chart_puts_values_where_its_labels_say_and_leaves_gaps():
    figure, ((panel,),) = panels(1, 1)
    chart = Chart(panel, [0, 4], [1, 1000], logarithmic="y")
    chart.band([0, 1, 2, 3, 4], 10, [100, 100, np.nan, 100, 100], color="red")
    chart.label_x("x", whole=True)
    chart.label_y()
    colour_at, texts = rendered(figure, panel)
    heights = {text.get_text(): (text.get_position()[1] - panel.box.y0) / panel.box.height for text in figure.texts}
    low, high, red = heights["10 ‐"], heights["100 ‐"], (255, 0, 0, 255)
    assert [colour_at(0.15, y) == red for y in (low - 0.02, low + 0.02, high - 0.02, high + 0.02)] == [0, 1, 1, 0]
    assert [colour_at(x, 0.5) == red for x in (0.15, 0.5, 0.85)] == [1, 0, 1]
    assert {"0", "4"} <= set(texts)


@pytest.mark.parametrize("values", [[0.0, 0.0], [np.nan, np.nan], [293.0, 293.0], [1.0, 1.0 + 2e-16]])
@pytest.mark.parametrize("logarithmic", ["", "y"])
def test_a_chart_without_a_range_still_draws(values, logarithmic):
    figure, ((panel,),) = panels(1, 1)
    chart = Chart(panel, [0, 1], values, logarithmic)
    chart.line([0, 1], values)
    chart.label_y("name")
    assert len(rendered(figure, panel)[1]) > 1
