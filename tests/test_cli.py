import re
import subprocess
import sys

from jaxgmm.cli import main


def test_example():
    output = subprocess.run(
        [sys.executable, "-m", "jaxgmm", "example"], capture_output=True, encoding="utf-8", check=True
    )
    assert re.search(r"lag\(n, 1\) +0\.4742 +0\.1854", output.stdout)
    assert "Draws: 999" in output.stdout
    chi2, fixed_g = map(float, re.findall(r"test +(0\.\d+) \(Monte", output.stdout))
    assert chi2 > 0.25
    assert 0.02 < fixed_g < 0.1
    assert re.search("^Device: [CGT]PU", output.stdout, re.MULTILINE)


def test_devices(capsys):
    assert main(["devices"]) == 0
    assert re.match(r"[CGT]PU, \d+", capsys.readouterr().out)
