name: eis_mt
about: Efficient importance sampling with mode tracking
_target_: pis.samplers.eis.sampler.Eis
split: [1, 2]  # sizes of X_s (from the prior), X_rs (Gaussian about the mode) and X_rr (tracked); the first size left out takes the rest. auto: chosen for each snapshot
tracking: coordinates  # or eigen: track as many directions, but those of least variance about each mode
qmc: false  # Sobol points in place of random ones
