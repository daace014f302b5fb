"""A scene as one HTML file, which needs no server and no network. `viewer.js` draws it with WebGL.

Everything travels as JSON with its angle brackets escaped, and the viewer sets names as text, never as markup.
"""

import base64
import hashlib
import html
import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from ..support.files import replacing
from . import style
from .output import FRAME_MILLISECONDS, Output
from .scene import Layer, Panel, Scene
from .style import COLOUR_MAP, one_line

_UNLIT = (1, 0)  # the ambient and diffuse light that leave a colour as it is
_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<link rel="icon" href="data:,">
<style>{style}</style>
</head>
<body>
<header><h1></h1></header>
<main></main>
<aside></aside>
<footer></footer>
<noscript>This picture needs JavaScript.</noscript>
<script type="application/json" id="scene">{scene}</script>
<script>{script}</script>
</body>
</html>
"""


def write_page(scene: Scene, output: Output) -> None:
    from matplotlib import colormaps

    assert output.path is not None
    title = one_line(output.title(scene.title), 200)
    record = {
        "title": title,
        "notes": scene.notes,
        "panels": [_panel(panel) for panel in scene.panels],
        "frames": scene.frames,
        "milliseconds": FRAME_MILLISECONDS,
        "colourMap": _packed(colormaps[COLOUR_MAP](np.arange(256), bytes=True), "u1"),
    }
    if isinstance(scene.key, style.ColourBar):
        record["bar"] = {"label": scene.key.label, "image": _image(style.colour_bar(scene.key, 1))}
    else:
        record["legend"] = [entry._asdict() for entry in scene.key or ()]
    script, css = (Path(__file__).with_name(f"viewer.{kind}").read_text("utf-8") for kind in ("js", "css"))
    text = _PAGE.format(
        title=html.escape(title),
        style=css,
        scene=json.dumps(record).replace("<", "\\u003c"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    with replacing(output.path) as scratch:
        scratch.write_text(text, "utf-8", newline="\n")


def _panel(panel: Panel) -> dict[str, Any]:
    record = {
        "caption": panel.caption,
        "flat": panel.model.space < 3,
        "frame": panel.view.frame.tolist(),
        "bounds": [each.tolist() for each in panel.bounds()],
        "layers": [_layer(layer) for layer in panel.layers],
    }
    faces = panel.faces
    if faces is not None:
        # Each face gets its number as an opaque colour, from which the viewer reads what lies under a pixel.
        owners = np.zeros(len(faces.skin.points), "<u4")
        owners[faces.skin.corners] = faces.owners[:, None] + 1
        record["faces"] = {
            "labels": faces.labels,
            "names": faces.names,
            "points": _packed(faces.skin.points, "<f4"),
            "corners": _packed(faces.skin.corners, "<u4"),
            "colours": _packed(owners | 0xFF000000, "<u4"),
        }
    return record


def _layer(layer: Layer) -> dict[str, Any]:
    from matplotlib.colors import to_rgb

    data, look = layer.data, layer.look
    if data.GetNumberOfPolys():
        if not data.is_all_triangles:
            data = data.triangulate()
        corners = data.faces.reshape(-1, 4)[:, 1:]
    elif data.GetNumberOfLines():
        corners = data.triangulate(pass_lines=True).lines.reshape(-1, 3)[:, 1:]
    else:
        corners = np.arange(data.n_points)[:, None]
    record = {
        "name": layer.name,
        "sides": corners.shape[1],
        "points": _packed(data.points, "<f4"),
        "corners": _packed(corners, "<u4"),
        "colour": [*to_rgb(look.get("color", "white")), look.get("opacity", 1)],
        "light": [look["ambient"], look["diffuse"]] if look["lighting"] else _UNLIT,
        "width": layer.width,
        "onTop": layer.on_top,
    }
    if layer.radii is not None:
        record["radii"] = _packed(layer.radii, "<f4")
    if look.get("rgb"):  # the simplices of one piece share no point with those of another
        colours = np.full((data.n_points, 4), 255, "u1")
        colours[corners, :3] = np.asarray(data["colours"])[:, None]
        record["colours"] = _packed(colours, "u1")
    elif "scalars" in look:
        record["shades"] = _packed(np.nan_to_num(data[look["scalars"]], nan=-1), "<f4")
    return record


def _packed(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


def _image(pixels: np.ndarray) -> str:
    from PIL import Image

    content = io.BytesIO()
    Image.fromarray(np.ascontiguousarray(pixels)).save(content, "PNG")
    return f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"
