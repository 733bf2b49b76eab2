name: mixture_pmc
about: Importance sampling from an adapted mixture of Student-t laws
_target_: pis.samplers.static.mixture_pmc.MixturePmc
recommended: {particles: 4000, replications: 10}
ess_share: 0.25  # the ESS that tempering keeps, as a share of a round's draws; each round but the last draws half the particles
