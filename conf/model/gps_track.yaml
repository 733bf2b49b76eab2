defaults: [maneuvering_target, _self_]
name: gps_track
about: Positions in metres, at any times, from a vehicle that cruises or manoeuvres
B: [[0, 0, 0, 0], [0, 0, 0, 0]]
Q: [[[0.0033, 0.005, 0, 0], [0.005, 0.01, 0, 0], [0, 0, 0.0033, 0.005], [0, 0, 0.005, 0.01]], [[1, 1.5, 0, 0], [1.5, 3, 0, 0], [0, 0, 1, 1.5], [0, 0, 1.5, 3]]]  # white acceleration of 0.01 and 3 m^2/s^3
R: 0.01
observed: [x, y]
P0: 1.0
