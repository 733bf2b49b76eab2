from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from pis.models.visual.model import bhattacharyya
from tests.helpers import assert_less, metrics, named


def write_frames(count=12):
    """A red square that moves 3 pixels a frame. The names sort wrongly as text."""
    Path("frames").mkdir()
    for k in range(count):
        frame = Image.new("RGB", (90, 50), "grey")
        frame.paste("red", (10 + 3 * k, 20, 22 + 3 * k, 32))
        frame.save(f"frames/shot{k}.png")


def test_the_coefficient_of_a_half_covered_box_is_the_root_of_a_half():
    bins = np.zeros((40, 40), np.uint16)
    bins[:, 20:] = 1
    centres = np.array([[10.0, 20.0, 30.0], [20.0, 20.0, 20.0]])
    assert bhattacharyya(bins, centres, np.array([16.0, 16.0]), np.array([1.0, 0.0])) == pytest.approx(
        [1, 0.5**0.5, 0]
    )


@pytest.mark.slow
def test_the_target_is_held_through_clutter_and_a_twin_makes_two_modes():
    plain, twin = (
        metrics(named("visual_tracking", distractor=each), replications=12, particles=300)
        for each in (False, True)
    )
    assert plain["on_target_rate"].min() > 0.95
    assert_less(plain["bimodal_rate"], twin["bimodal_rate"])


@pytest.mark.slow
def test_a_folder_of_frames_is_tracked_and_annotated(cli):
    write_frames()
    assert (
        cli("model=visual_tracking data.path=frames model.box=[10,20,12,12] replications=1 out=run")[0] == 0
    )
    found = pd.read_csv("run/estimates.csv").query("variable == 'x'")
    assert np.abs(found["mean"] - (16 + 3 * np.arange(12))).max() < 3
    with Image.open(next(Path("run").rglob("tracking.gif"))) as film:
        assert film.n_frames == 12


@pytest.mark.parametrize(
    ("box", "damage", "words"),
    [
        ("null", None, "model.box=[left,top,width,height]"),
        ("[200,20,12,12]", None, "outside the first frame"),
        ("[10,20,12,12]", lambda path: path.write_text("no image"), "shot5.png is not a readable image"),
        ("[10,20,12,12]", lambda path: Image.new("RGB", (9, 9)).save(path), "shot5.png is not the size"),
    ],
)
def test_bad_frames_are_explained(cli, box, damage, words):
    write_frames()
    if damage:
        damage(Path("frames/shot5.png"))
    status, _, error = cli(
        f"model=visual_tracking data.path=frames model.box={box} replications=1 plots=false"
    )
    assert status != 0
    assert words in error
