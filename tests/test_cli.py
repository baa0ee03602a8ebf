import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxgmm as jg
from jaxgmm import _device_check
from jaxgmm.cli import main
from jaxgmm.runtime import stand_in

PUBLISHED = Path(__file__).parents[1] / "jaxgmm" / "studies" / "published"


def test_example():
    output = subprocess.run(
        [sys.executable, "-m", "jaxgmm", "example"], capture_output=True, encoding="utf-8", check=True
    )
    assert re.search(r"lag\(n, 1\) +0\.4742 +0\.1854", output.stdout)
    slope, error = map(float, re.search(r"slope = (\S+) \((\S+)\)", output.stdout).groups())
    assert abs(slope - 0.4) < 3 * error < 0.1
    assert "999 draws of whole firms, 0 failed" in output.stdout
    lower, upper = map(float, re.search(r"lag\(n, 1\) +95% interval \[(.+), (.+)\]", output.stdout).groups())
    assert (lower + upper) / 2 == pytest.approx(0.4742, abs=2e-4)
    assert 1.5 < (upper - lower) / 2 / 0.1854 < 3.5
    assert 0.15 < float(re.findall(r"By the wild bootstrap, .* p = (\S+)", output.stdout)[0]) < 0.27
    chi2, fixed_g = map(float, re.findall(r"test +(0\.\d+) \(Monte", output.stdout))
    assert chi2 > 0.25
    assert 0.02 < fixed_g < 0.1
    assert re.search("^Device: [CGT]PU", output.stdout, re.MULTILINE)
    lines = (output.stdout + output.stderr).splitlines()
    assert len(lines) <= 80
    assert max(map(len, lines)) <= 100


def test_replicate_lists_the_studies_and_their_tables(capsys):
    assert main(["replicate"]) == 0
    listed = capsys.readouterr().out
    assert re.findall(r"^(\w+)  ", listed, re.MULTILINE) == sorted(path.stem for path in PUBLISHED.glob("*.csv"))
    assert "Tables: 3.1, 3.2, 3.3\n" in listed
    assert main(["replicate", "hwang"]) == 0
    assert re.findall("Tables: (.*)", capsys.readouterr().out) == ["1, 3, 4, 5, B.1, B.2, 6"]


def test_devices(capsys):
    assert main(["devices"]) == 0
    assert re.match(r"[CGT]PU, \d+", capsys.readouterr().out)


def test_the_device_check_compares_and_times_both_precisions(capsys, monkeypatch):
    check = ["devices", "--check", "iv one", "--units", "100"]
    with stand_in("gpu"):
        assert main(check) == 0
        rows = re.findall(r"iv one_step +(\w+) +(\S+) +\d\.\d+ +\d\.\d+  ok", capsys.readouterr().out)
        gaps = {dtype: float(gap) for dtype, gap in rows}
        assert gaps["float64"] < 1e-10 < gaps["float32"] < 1e-3
        monkeypatch.setitem(_device_check.TOLERANCE, "float32", 1e-10)
        assert main(check) == 1
    assert "FAILED" in capsys.readouterr().out
    assert main(["devices", "--check", "ols"]) == 2


def test_the_device_check_has_a_case_for_every_front_end():
    """`from_stata` only writes a call of `dynamic_panel`."""
    families = {name for name, home in jg._FRONT_END.items() if home.startswith("families")}
    assert families - {name.split()[0] for name in _device_check._cases(100)} == {"from_stata", "stata_if"}


def test_replicate_passes_on_the_precision_and_the_device(capsys, monkeypatch):
    def simulate(*_, device, dtype, **__):
        raise ValueError(f"{device} {dtype}")

    monkeypatch.setattr(jg, "simulate", simulate)
    assert main(["replicate", "hwang", "--table", "1", "--dtype", "float32", "--device", "tpu"]) == 2
    assert "tpu float32" in capsys.readouterr().err
    assert main(["replicate", "--dtype", "float32"]) == 2
