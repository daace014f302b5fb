"""The keys, the plane and the click, in a real window on a virtual screen."""

import json
import os
import select
import shutil
import subprocess
import sys
from functools import partial

import pytest

pytestmark = pytest.mark.skipif(not (shutil.which("Xvfb") and shutil.which("xdotool")), reason="needs Xvfb and xdotool")

# It shows two windows in turn, and reports each change that they make to what they say or draw.
SCRIPT = """
import json
import numpy as np
import meshquad as mq
from meshquad.plot.rendering import Controls

def reporting(self, news, say=Controls._say):
    say(self, news)
    layers = {layer.name: np.asarray(layer.data.points) for layer in self._rendering.scene.panels[0].layers}
    sums = {name: [len(points), float(np.square(points).sum())] for name, points in layers.items()}
    print(json.dumps({"title": self._plotter.render_window.GetWindowName(), **sums}), flush=True)

def attach(self, attach=Controls.attach):
    attach(self)
    self._plotter.iren.initialize()
    self._plotter.add_timer_event(1, 1, lambda step: print('"ready"', flush=True))

Controls._say, Controls.attach = reporting, attach
mesh = mq.box(2, "hexahedron")
mq.plot_samples(mq.Quadrature(mesh, "P1", seed=0), size=(640, 400))
mq.plot_mesh(mesh, size=(640, 400))
"""


@pytest.fixture
def display():
    reading, writing = os.pipe()
    # A server that resets when xdotool leaves would refuse a program that connects just then.
    command = ["Xvfb", "-noreset", "-displayfd", str(writing), "-screen", "0", "640x400x24", "-nolisten", "tcp"]
    with subprocess.Popen(command, pass_fds=[writing], stderr=subprocess.DEVNULL) as server:
        os.close(writing)
        with os.fdopen(reading) as numbers:
            yield os.environ | {"DISPLAY": f":{numbers.readline().strip()}"}
        server.terminate()


def report_after(program, display, actions=""):
    if actions:
        subprocess.run(["xdotool", *actions.split()], env=display, check=True)
    # VTK 9.4 may leave an event that comes while it draws until the next one.
    while not select.select([program.stdout], [], [], 1)[0]:
        subprocess.run(["xdotool", "key", "Shift_L"], env=display, check=True)
    return json.loads(program.stdout.readline())


def test_a_key_draws_afresh_a_plane_cuts_and_a_click_names_a_face(display):
    command = ["timeout", "90", sys.executable, "-c", SCRIPT]
    with subprocess.Popen(command, env=display, stdout=subprocess.PIPE, bufsize=0) as program:
        after = partial(report_after, program, display)
        first = after()
        assert after() == "ready"
        fresh = after("mousemove 20 200 key n")
        assert fresh["positive"][0] == first["positive"][0] == 16 and fresh["positive"][1] != first["positive"][1]
        layer = after("key c")
        assert "cut at y = 0.5" in layer["title"] and layer["positive"][0] == 8

        whole = after("key q")
        assert after() == "ready"
        assert after("mousemove 260 130 click 1")["title"].startswith("meshquad: top, at (")
        assert after("mousemove 220 260 click 1")["title"].startswith("meshquad: front, at (")
        cut = after("key c")
        assert cut["mesh"][0] < whole["mesh"][0]
        moved = after("mousemove 240 200 mousedown 1 mousemove 270 190 mousemove 300 180 mouseup 1")
        assert moved["title"].startswith("meshquad: cut at y = ") and moved["title"] != cut["title"]
        assert after("key c")["mesh"] == whole["mesh"]
        subprocess.run(["xdotool", "key", "q"], env=display, check=True)
    assert program.returncode == 0


def test_a_slider_moves_a_family_and_its_shape(display):
    script = SCRIPT.partition("mesh = ")[0] + (
        "family = mq.Poisson(mq.box(2, 'quad'), dirichlet={'left': 0, 'right': 1}, parameters={'L': (1, 3)},"
        " morph={'right': ['L - 1', 0]})\n"
        "mq.plot_solution(mq.solve(family, seed=0, steps=2, points=200, network=[2]), size=(640, 400))"
    )
    with subprocess.Popen(
        ["timeout", "240", sys.executable, "-c", script], env=display, stdout=subprocess.PIPE, bufsize=0
    ) as program:
        first = report_after(program, display)
        assert report_after(program, display) == "ready"
        moved = report_after(
            program, display, "mousemove 320 356 mousedown 1 mousemove 450 356 mousemove 630 356 mouseup 1"
        )
        assert moved["title"] == "meshquad: L = 3" and moved["solution"][1] > 1.5 * first["solution"][1]
        subprocess.run(["xdotool", "key", "q"], env=display, check=True)
    assert program.returncode == 0
