"""What the families of instrumented panels share: instrument groups, their design and their tests."""

from jaxgmm.frames.panels._design import TRANSFORMS, PanelDesign
from jaxgmm.frames.panels._moment_set import MomentSet
from jaxgmm.frames.panels._refit import DynamicPanelRefit, PanelRefit
from jaxgmm.frames.panels._result import DynamicPanelResult, PanelResult
from jaxgmm.frames.panels._styles import GMMStyle, Group, InstrumentChoice, IVStyle, named_first_lags
