name: sinusoids
about: Real or complex sinusoids in white noise; by default two, closer than the periodogram resolves
_target_: pis.models.sinusoids.model.Sinusoids
recommended: {sampler: tempered, particles: 1000, replications: 50}
frequencies: [0.5, 0.52]  # true values in cycles a sample, up to 1 (0.5 if real); null: model.count uniform draws in each replication
amplitudes: 1.0  # true values: one for all, or a list
phases: 0.0  # true values in radians at t = 0: one for all, or a list
snr_db: 5.0  # mean amplitude^2 / noise variance, halved for real signals
samples: 25  # simulated samples
real: false  # one data column; otherwise two, real then imaginary
count: null  # sinusoids to fit; auto: a posterior over their number, zero included; null: as many as model.frequencies
noise_var: null  # variance of the noise; null: unknown for a file, set by snr_db in simulations. With data.errors, a factor on their squares
known_noise: true  # whether simulations tell the sampler the noise variance
known_amplitudes: false  # take model.amplitudes and model.phases as known
amplitude_var: null  # prior variance of an amplitude; null: twice the power that stronger tones leave in a file, or 5 in simulations (scaled for amplitudes under 1 or over 2)
offset: null  # fit a constant too; null: only for real data from a file
trend: false  # fit a straight line too
ar_order: 0  # of autoregressive noise; needs even times
time_step: null  # frequencies run up to 1 / time_step (half that if real); null: the gap between even samples, and for uneven ones a band that suits them
