"""Several hypotheses at once: a weighted set of Gaussians, in the place of the filter's one.

A step branches each Gaussian into the modes that may follow it, and predicts it; splits it where
the sensor curves across it; and corrects each piece, for which an update may offer several
posteriors. After branching and after correcting, each mode's Gaussians are merged down to
`components`. With one, that is the interacting multiple model filter.
"""
