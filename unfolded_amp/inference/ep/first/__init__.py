"""The network of release 0.2.0, frozen so that the weights stored with it keep their results."""
