"""Wild bootstrap tests whose draws satisfy the hypothesis, and the intervals that they give."""

from jaxgmm.inference.imposed._tests import NullImposed
