"""Starting values, local maximisers, the multistart search and profile likelihoods."""
