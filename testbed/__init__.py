"""What tests and benchmarks share: measured data, scoring, brokers and reference solvers."""
