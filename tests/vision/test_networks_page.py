import re
from pathlib import Path

from PIL import Image

from cpcmulti import vision
from tests.vision.tiny import COLOURS, tiny_network


def test_examples_run_as_written(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "networks.md").read_text()
    for name, colour in COLOURS.items():
        (tmp_path / "photos" / name).mkdir(parents=True)
        for n in range(4):
            Image.new("RGB", (40 + n, 40), colour).save(tmp_path / "photos" / name / f"{n}.jpg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(vision, "load_network", lambda name: tiny_network())
    variables = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), variables)
    assert variables["logits"].shape == (6, 3)
    assert variables["logits"].isfinite().all()
