name: lorenz96
about: Lorenz's chaotic ring of many variables, read by sensors that may fail
_target_: pis.models.lorenz96.model.Lorenz96
recommended: {sampler: enkf, particles: 1000, replications: 4}
size: 40  # variables on the ring, each with a sensor
forcing: 8.0  # dx_i / dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + forcing; a row is one Runge-Kutta step of 0.05
process_sd: 0.0  # of Gaussian noise that is added to each variable at each row
noise_sd: 1.0  # of a working sensor
p_working: 1.0  # probability that a sensor works
failure_var: 100.0  # a failed sensor reads N(0, failure_var)
steps: null  # simulated steps; null: 1000, falling to 100 as the size goes from 500 to 5000
