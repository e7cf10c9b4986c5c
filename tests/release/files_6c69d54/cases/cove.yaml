equation: shallow-water
terrain: {file: cove.asc, crs: "EPSG:32630"}
initial_level: 0.0
sides:
  west: {level: wave.csv}
  north: {discharge: 0.5, between: [500010, 500030]}
rain: 20 mm/h
gauges:
  pier: [500025, 4800030]
parameters:
  manning: {lognormal: {median: 0.03, sigma: 0.2}}
  level_shift: {normal: [0.0, 0.02]}
  left_factor: {triangular: [0.8, 1.0, 1.3]}
final_time: 12
