defaults: [gibbs_mpmc, _self_]
name: relocating_mpmc
about: Marginalised PMC whose kernels can move one frequency anywhere
relocate: 0.3
kernels: [0.1, 0.03]
pooling: all
