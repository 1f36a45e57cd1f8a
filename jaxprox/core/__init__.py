"""The driver, results, implicit derivatives, argument checks and linear maps."""
