import re
import subprocess
import sys

from jaxgmm import _device_check
from jaxgmm.cli import main
from jaxgmm.runtime import stand_in


def test_example():
    output = subprocess.run(
        [sys.executable, "-m", "jaxgmm", "example"], capture_output=True, encoding="utf-8", check=True
    )
    assert re.search(r"lag\(n, 1\) +0\.4742 +0\.1854", output.stdout)
    slope, error = map(float, re.search(r"slope = (\S+) \((\S+)\)", output.stdout).groups())
    assert abs(slope - 0.4) < 3 * error < 0.1
    assert "Draws: 999" in output.stdout
    assert "unreliable: the draws lie far above" in " ".join(output.stdout.split())
    assert 0.15 < float(re.findall(r"By the wild bootstrap, .* p = (\S+)", output.stdout)[0]) < 0.27
    chi2, fixed_g = map(float, re.findall(r"test +(0\.\d+) \(Monte", output.stdout))
    assert chi2 > 0.25
    assert 0.02 < fixed_g < 0.1
    assert re.search("^Device: [CGT]PU", output.stdout, re.MULTILINE)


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
