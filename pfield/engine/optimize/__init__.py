"""Starting values, local maximisers, the multistart search and profile likelihoods.

The *objective* is the log-likelihood, or the log-posterior for a MAP fit. Most functions here work
on a *batch* of maximisations at once. Each *member* of the batch is one parameter vector, paired
with the *event* that it is fitted to. An event is one data set, such as the readings of one
earthquake.
"""
