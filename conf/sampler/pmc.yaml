name: pmc
about: Population Monte Carlo
_target_: pis.samplers.static.pmc.PopulationMonteCarlo
recommended: {particles: 600}
iterations: 20  # each draws, weighs and resamples all the particles
marginalize: false  # integrate out the conditionally linear parameters
multiple: false  # one population for each block of parameters
gibbs: false  # draw each coordinate given the newest values of the others
kernels: [1.0, 0.1, 0.01, 0.001, 0.0001]  # standard deviations, as multiples of the model's scale for each coordinate
floor: null  # least share of a kernel; null: a quarter of an equal share
truncation: neighbours  # of a frequency's kernel; or band, which wastes unordered draws but can reach the whole posterior
weights: standard  # or deterministic_mixture: divide by the mixture of all kernels about a group of parents
mixture_size: 20  # parents in such a group; the proposal's cost grows in proportion
pooling: iteration  # normalise weights within each iteration, or over all of them
estimate: mmse  # or map, the best point drawn
start: periodogram  # periodogram (its peaks, refined one by one), yule_walker or prior; or the thesis's fft and yule_walker_only, which start amplitudes at zero. Models other than sinusoids start from the prior
relocate: 0.0  # share of the kernels that are centred on a parent with one frequency, or other coordinate, moved anywhere
