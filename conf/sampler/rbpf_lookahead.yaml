defaults: [rbpf, _self_]
name: rbpf_lookahead
about: Rao-Blackwellised filter that resamples with the next observation in view
mode_proposal: lookahead
