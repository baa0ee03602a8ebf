"""The front end: formulas, frames, labelled results and reports."""
