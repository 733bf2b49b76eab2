defaults: [systematic, _self_]
name: stratified
about: One uniform draw in each of N strata
scheme: stratified
