# For a site file that has no `weight_sets` of its own. Programs may ask for these by name.
weight_sets:
  residents: [0.2, 0.7, 0.1]
  engineers: [0.2, 0.5, 0.3]
  cw-1: [0, 0, 1]
  cw-2: [0, 1, 0]
  cw-3: [1, 0, 0]
  cw-4: [0.1, 0.3, 0.6]
  cw-5: [0.6, 0.1, 0.3]
  cw-6: [0.3, 0.6, 0.1]
  cw-7: [0.2, 0.4, 0.4]
  cw-8: [0.4, 0.2, 0.4]
  cw-9: [0.4, 0.4, 0.2]
  cw-10: [0.33, 0.33, 0.33]
