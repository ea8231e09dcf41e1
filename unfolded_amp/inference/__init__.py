"""The maths that receivers are made of: AMP, EP, and the networks of their learned priors."""
