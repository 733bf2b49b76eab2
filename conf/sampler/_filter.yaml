about: All particle filters but the Rao-Blackwellised ones take these
moves: 0  # MCMC moves of the latest state after each resampling
regularize: 0.0  # jitter after each resampling, as a multiple of Silverman's bandwidth; 0: none
qmc: false  # Sobol points in place of random ones, resampling at every step; for models of one variable
