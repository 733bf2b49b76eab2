name: tempered
about: SMC sampler with adaptive tempering
_target_: pis.samplers.static.tempered.Tempered
recommended: {particles: 1000, replications: 20}
ess_share: 0.5  # share of the ESS that each stage keeps
moves: null  # Metropolis-Hastings steps a stage; null: 12 + 6 a coordinate (at most 150), and up to five times that until 95% of the particles have moved
