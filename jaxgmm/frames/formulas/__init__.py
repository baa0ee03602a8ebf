"""How users write a model: formulas, hypotheses and their own functions; and collinear terms."""
