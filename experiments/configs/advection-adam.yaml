# The paper's recipe: its network of 2299 weights, 5000 uniform points a step, 25000 steps of Adam.
# The paper gives no learning rate; this one decays from 3e-3 to 2.5e-4.
model:
  problem: advection
  hidden: [16, 32, 32, 16, 5]
  optimizer: adam
  learning_rate: 0.003
  learning_rate_decay: 0.9999
  data_weight: 0.0
data:
  points: 5000
  sampling: uniform
monitor:
  every: 2500
trainer:
  max_steps: 25000
  check_val_every_n_epoch: 100
  log_every_n_steps: 10
