"""The units of work of sweeps and benchmarks, which run in parallel and are reused from disk."""
