"""What a pickled result holds, and how it is read. The format is described in docs/formats.md."""

from jaxgmm.frames.storage._plain import dump, load, rebuild
from jaxgmm.frames.storage._remains import Remains, read_remains
from jaxgmm.frames.storage._saved import PYTHON, Saved, call_again, figures_agree, repeat
from jaxgmm.frames.storage._shown import capture
