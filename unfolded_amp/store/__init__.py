"""A sweep's points and their trials, kept so that it can resume."""
