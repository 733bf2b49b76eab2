defaults: [pmc, _self_]
name: multi_pmc
about: Multiple population Monte Carlo
multiple: true
