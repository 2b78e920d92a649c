"""The log-likelihood of each row, and the only code that combines the rows of an event.

`pointwise` gives one row's log-likelihood and its derivatives. It sums over the quantizer's cells
with `cell_sums`, or with the faster `gaussian_sums` where the noise is normal. An
`EventLikelihood`, which `protocol` defines, then combines an event's rows in one of three ways:

- `independent` adds up the rows' log-likelihoods.
- `effects` integrates over random effects that groups of rows share.
- `shared` integrates over a Gaussian process, by expectation propagation.

These terms and array axes are used throughout:

- A *chain* is the noise, quantizer and channel between the field and a reading. R is the field plus
  noise, Z is what the channel delivers, and z is the reading that was observed.
- A *cell* is a range of R that the quantizer reports as one value, which is the cell's *point*.
- A *setting* is a number that describes the chain, such as the noise's sigma. The chain's *inputs*,
  usually called `values`, are the field and the estimated settings, shaped (input, row).
- An *event* is a group of rows of the data that is fitted separately from the others.
- A *member* of a batch is one parameter vector, paired with one event. `theta` is shaped (member,
  parameter). A row axis lists the first member's rows, then the second's, and so on.
- In `einsum`, k is usually a row, a and b are inputs, and i and j are parameters.
"""
