name: periodogram
about: Highest peaks of the periodogram
_target_: pis.models.sinusoids.spectral.Spectral
method: periodogram  # periodogram, music, yule_walker or mle
