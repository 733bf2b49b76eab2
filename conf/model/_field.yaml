about: Both temperature models take these
sensors: 7  # number of sensors, up to 5000; positions or a history set it instead
mean: 25.0  # prior mean: a number, or one for each sensor
prior_sd: null  # of each basis coefficient; null: [3, 5, 2, 2, 1, 1, 1] for 7 sensors, else a smooth spectrum of rank at most 32
basis: dct  # dct (orthonormal DCT-II, constant column first), identity, or a matrix with one row a sensor
rank: null  # most basis vectors kept; null: all that are given, or 32 smooth ones, or 64 from a kernel or history
positions: null  # a list or file with one row of coordinates a sensor; the prior then comes from the kernel
kernel: squared_exponential  # or matern32, or exponential
length_scale: null  # of the kernel; null: a third of the largest distance
field_sd: 2.5  # of the kernel's field at each sensor
history: null  # a file of past readings without failures; the prior's mean and basis are then learnt from it
history_transpose: false  # that file's rows are the sensors
inject_failures: null  # share of readings to fail, whatever p_working assumes; a data file is then taken as the clean truth
p_working: 0.8  # probability that a sensor works
gain: 0.9  # a working sensor reads gain * temperature + noise
noise_sd: 0.5  # of a working sensor
failure_var: null  # a failed sensor reads N(0, failure_var); null: 10 noise_sd^2
