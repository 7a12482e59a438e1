"""What tests and benchmarks share: virtual time, a gateway on simulated meters, and outside programs."""
