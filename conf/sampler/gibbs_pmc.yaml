defaults: [pmc, _self_]
name: gibbs_pmc
about: Population Monte Carlo with alternating conditionals
gibbs: true
