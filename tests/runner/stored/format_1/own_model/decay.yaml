_target_: decay.Decay
noise: 0.2
samples: 20
