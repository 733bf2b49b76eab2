defaults: [periodogram, _self_]
name: mle
about: Maximum likelihood from several starts
method: mle
