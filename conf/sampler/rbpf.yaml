name: rbpf
about: Rao-Blackwellised particle filter
_target_: pis.samplers.filters.rao_blackwell.RaoBlackwell
mode_proposal: optimal  # prior, optimal or lookahead
selection: resample  # or fearnhead, which keeps distinct children and ignores the resampler and mode_proposal
moves: 0  # MCMC moves of the latest mode after each resampling
