name: pmmh
about: Particle marginal Metropolis-Hastings, which learns the parameters in model.priors
_target_: pis.samplers.learning.pmmh.Pmmh
recommended: {particles: 300, replications: 1}
iterations: 6000  # of each chain, warm-up included
warm_up: 0.25  # share of the iterations that tunes the proposal and is then dropped
chains: 4  # run in parallel on the workers
likelihood: null  # the sampler whose evidence is the likelihood, such as bootstrap or kalman; null: what suits the model
