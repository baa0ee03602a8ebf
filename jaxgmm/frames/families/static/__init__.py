"""Static panels, and the test of strict exogeneity."""

from jaxgmm.frames.families.static._call import static_panel
from jaxgmm.frames.families.static._exogeneity_call import strict_exogeneity
from jaxgmm.frames.families.static._exogeneity_result import ExogeneityResult
from jaxgmm.frames.families.static._result import StaticPanelResult
