"""The likelihood of a model with random effects, which are integrated out numerically.

Each effect has one value for each *label*, such as each sensor. The value is mean + spread * z, and
the integral is over the standard normal z. The code calls these z-scores `scores`. They are
unrelated to the score of a log-likelihood, which is called `gradient` in this package.

`grouping` finds which rows share which effects, and `modes` finds the likeliest z-scores. If there
are at most four effects and all have the same labels, `quadrature` integrates around that mode.
Otherwise `laplace` applies Laplace's approximation. `marginal` puts those steps together, and
`likelihood` adds what else an `EventLikelihood` must provide.

These terms and array axes are used throughout:

- A *cell* is a set of rows that have the same label for every effect, as in a cross-classified
  table. It is not a quantizer's cell. The z-scores of some cells are shaped (cell, effect).
- A *factor* is a list of effects that have the same labels. Two factors are crossed or nested.
- A *block* is a set of z-scores that are linked through shared rows. Blocks are independent, so the
  likelihood is a product over them. With one factor, each cell is a block.
- All the z-scores of a batch are also kept in one flat vector. A *slot* is an index into it.
- A *member* of a batch is one parameter vector, paired with one event. `theta` is shaped (member,
  parameter).
- The *drift* is the derivative of the z-scores' mode with respect to the parameters.
"""
