"""Score, plan, run, store and report: `ua.sweep`."""
