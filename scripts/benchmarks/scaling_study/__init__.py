"""The parts of scripts/benchmarks/scaling.py."""
