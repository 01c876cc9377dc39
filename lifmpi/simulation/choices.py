"""The simulators by name, apart from their code, so that the command's help needs no compiler."""

SIMULATORS = ("auto", "cholesky", "circulant", "sequential", "spectral")
