defaults: [mpmc, _self_]
name: multi_mpmc
about: Multiple marginalised population Monte Carlo
multiple: true
