"""The adapters in examples/, around stand-ins: users install the real packages themselves, under their own licences."""

import shlex
import sys
from pathlib import Path

import pytest

from specklesim import benchmark
from tests.support import ROOT, plain_scene

SMOOTH = "from scipy.ndimage import uniform_filter\n"
STAND_INS = {
    "bm3d.py": SMOOTH
    + "def bm3d(image, deviation):\n    assert image.min() == 0 and 0 < deviation < 1\n    return uniform_filter(image, 15)",
    "mulog.py": SMOOTH
    + "run_autoscaled_bm3d = 15\nrun_tv_denoising = 1\ndef run_mulog(image, looks, side): return uniform_filter(image, side)",
    "torch.py": "from unittest.mock import MagicMock\nserialization = MagicMock()",
    "deepdespeckling/__init__.py": "",
    "deepdespeckling/merlin/merlin_denoiser.py": SMOOTH
    + """
class MerlinDenoiser:
    def __init__(self, model, symetrise): pass
    def denoise_image(self, parts, patch, stride):
        assert parts.shape == (patch, patch, 2)
        return {"denoised": {"full": uniform_filter((parts**2).sum(axis=2), 15) ** 0.5}}
""",
    "deepdespeckling/sar2sar/sar2sar_denoiser.py": SMOOTH
    + """
class Sar2SarDenoiser:
    def denoise_image(self, amplitude, patch, stride):
        assert 90 < amplitude.mean() < 120
        return {"denoised": uniform_filter(amplitude**2, 15) ** 0.5}
""",
}


def test_each_adapter_keeps_the_level_and_passes_on_the_smoothing(monkeypatch):
    for name, text in STAND_INS.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()))
    examples = ROOT / "examples"
    functions = {
        "bm3d": "bm3d.py:on_logs",
        "merlin": "deepdespeckling.py:merlin",
        "sar2sar": "deepdespeckling.py:sar2sar",
    }
    filters = ["lee", *(f"{name}={examples}/with_{function}" for name, function in functions.items())]
    mulog = shlex.join(
        [sys.executable, str(examples / "with_mulog.py"), "{input}", "{output}", "{looks}", "bm3d"]
    )
    results = benchmark(plain_scene({"mean": 0.03}, 150, 1), filters, {"mulog": mulog}, runs=1)
    assert not results.failures
    for name in (*functions, "mulog"):
        assert results.summary["scene"]["mean"][name].mean == pytest.approx(1, abs=0.03)
        assert results.summary["scene"]["enl"][name].mean > 90
