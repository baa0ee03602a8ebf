import pytest

from jaxgmm.frames.chunks import _layout


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(_layout, "ROWS", 200)
    monkeypatch.setattr(_layout, "UNITS", 50)
