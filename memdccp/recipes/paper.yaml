# The paper's setting: the ranges of JdeRobot's Formula 1 car.
fit_ranges: false
