model:
  problem: euler-poisson-polytropic
  hidden: [12, 12, 12]
  data_weight: 0.0
data:
  points: 2000
trainer:
  max_steps: 700
