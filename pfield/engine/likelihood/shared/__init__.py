"""The likelihood of rows that share normal errors, such as a Gaussian process.

Each row's error u is added to its field, or to the field's logarithm if the noise is
multiplicative. The errors have a joint normal prior with covariance K, and are integrated out by
expectation propagation (EP). EP approximates each row's likelihood by a normal factor in u, and
refines those factors until they are consistent with each other.

`covariance` builds K, whose linear algebra is in `dense`, `markov` and `posterior`. `tilted`
integrates over one row's error, and `propagation` iterates. `event` adds derivatives, `anchor` is a
faster method for nearby parameters, and `likelihood` is what other packages call.

These terms are standard in EP:

- A row's *site* is the normal factor exp(shift u - precision u^2 / 2) that replaces its likelihood.
  T is the diagonal matrix of the site precisions.
- A row's *cavity* is the normal distribution of its error, given the sites of all other rows.
- Its *tilted* distribution is the cavity times the row's true likelihood.
- A *sweep* updates every site once.

These terms and array axes are pfield's own:

- A *member* of a batch is one parameter vector. Arrays are shaped (member, row), after any axis for
  the chain's *inputs*, which are the field and the estimated settings.
- A *node* is a set of rows that have exactly the same error. The nodes are sorted into the diagonal
  *blocks* of K. A *slot* is a row and column of K, and holds one node or is empty padding.
- In `einsum`, l is a member, k a row, s a slot, b a block, a an input, and m a low-rank column.
"""
