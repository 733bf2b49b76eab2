about: Both robot models take these
landmarks: 12  # a file or list of rows [number, x, y], or a count for a built-in layout; a folder of logs may bring its own
position_noise: null  # a step's sd along each axis, as [metres, share of its distance]; null: [0.005, 0.1] for a folder of logs, else [0.1, 0] in localisation and [0.02, 0.1] in SLAM
heading_noise: null  # a step's sd of heading, as [radians, share of its turn]; null: [0.015, 0.3] for a folder of logs, else [0.08, 0] in localisation and [0.02, 0.2] in SLAM
range_noise: [0.1, 0.05]  # a sighting's sd of range: metres, plus this share of the range
bearing_sd: 0.05  # of a sighting, in radians
max_range: 4.0  # of the simulated sensor, and of beams, in metres
step_seconds: 0.5  # a folder of logs is cut into steps of this length
settle_steps: null  # steps left out of position_rmse; null: a minute of logs, else the first half
steps: 80  # simulated steps
