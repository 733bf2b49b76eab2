name: tempered
about: SMC sampler with adaptive tempering
_target_: pis.samplers.static.tempered.Tempered
recommended: {particles: 1000, replications: 20}
ess_share: 0.5  # share of the ESS that each stage keeps
moves: null  # Metropolis-Hastings steps a stage; null: until the particles have forgotten their start, or 120 + 36 a coordinate (at most 1200)
