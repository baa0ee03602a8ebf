"""The user's own moments."""

from jaxgmm.models.own._moment_function import MomentFunction
