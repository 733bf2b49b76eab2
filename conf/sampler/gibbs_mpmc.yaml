defaults: [mpmc, _self_]
name: gibbs_mpmc
about: Marginalised population Monte Carlo with alternating conditionals
gibbs: true
