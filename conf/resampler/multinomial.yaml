defaults: [systematic, _self_]
name: multinomial
about: N independent draws
scheme: multinomial
