"""The steps of maximum likelihood, which `mle.py` takes in turn. All work in the priors' free coordinates."""
