defaults: [pmc, _self_]
name: mpmc
about: Marginalised population Monte Carlo
marginalize: true
