"""The front end: formulas, frames, labelled results and reports.

`families` has the calls. The other folders are the machinery that they share.

A front end has two halves. Reading, on the host, evaluates the formula, selects rows, drops collinear terms and checks
the data. It yields a `Specification`: the labels and settings, and the way from the terms to a fit as `Stage`s, which
are calls of pure functions. Data enter a stage only as an `Input`, terms with the row of the data in each of the
model's cells. Every other argument is a choice that reading has fixed. The labelled call runs the stages one compiled
program at a time, so that it can check each result. `Specification.fit` runs the same stages on other values
of the columns, in pure JAX, under `jit` and `vmap`. The first pads its inputs to size classes, and the second does not.
Any other argument that depends on the number of rows is `Sized`, and has both forms. On the way out `Rows` and
`Groups` trim a model's arrays, and `row_by_row` pads and trims for a function of other rows.
"""
