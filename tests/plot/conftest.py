import numpy as np
import pytest
from PIL import Image
from scenes import SMALL


@pytest.fixture
def picture(tmp_path):
    def draw(function, subject, **options):
        assert function(subject, screenshot=tmp_path / "picture.png", size=SMALL, **options) is None
        with Image.open(tmp_path / "picture.png") as image:
            assert image.size == SMALL
            return np.array(image).astype(int)

    return draw
