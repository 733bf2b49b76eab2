"""The steps of maximum likelihood, which `mle.py` takes in turn. All work in the priors' free coordinates.

`search` holds what all searches share. `optimiser` is the one for a smooth likelihood: over a `terrain` it does its
`climbing`, looks for `edges`, measures the `curvature`, and checks the `intervals`, seeking each doubtful
`interval_end` on the profile. `noisy` is the one for the rest. `errors`, `evidence` and `result` report either's
answer, and `profiles` serves only `sampler.profile`.

A scale is a coordinate's standard error if the others were known; a reach is a long way in it. An edge ends a prior's
range, and a wall the values that the model accepts. A plateau is where a log or a logit has ceased to matter, and its
rim is where it begins to.
"""
