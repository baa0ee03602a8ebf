"""Generalised empirical likelihood, with the clusters' sums g as rows, and the signs of Newey and Smith (2004).

The multiplier λ(θ) maximises Σ ρ(λ'g), and the estimate minimises the likelihood ratio R(θ) that results.
"""

from jaxgmm.core.likelihood._criterion import LIKELIHOODS, Likelihood, Tilt
