"""From a user's data to the samples that the solver takes: checks, sources and passes."""
