"""Plans a sweep, runs what its store lacks, and reports."""
