"""The twisted particle filter, which steers the model's noise towards all the data. In the order of reading:

- twist: what a twist is, and how a filter draws and weighs by one
- stencil: derivatives of the model's step, by finite differences
- newton_step: from those derivatives to a twist, and to a better path
- path_mode: repeats that until the path is the most probable one
- guide: where that search starts
- proposal: a model and its twist, in the form that the filters' loop takes
- runs: searches and filters for many parameters in one compiled call
- trial: whether the twisted filter does better than an ordinary one
- base: what this filter shares with the next
- linear: another way to the twist, for linear dynamics with a vague start or states without noise
- sampler: the sampler and the smoother that put these together
"""
