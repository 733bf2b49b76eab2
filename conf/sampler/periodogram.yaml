name: periodogram
about: Highest peaks of the periodogram
_target_: pis.samplers.static.point.PointEstimate
method: periodogram  # periodogram, music, yule_walker or mle; or fft and refined, which are the starts of pmc
