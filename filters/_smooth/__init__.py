"""The smoother: Rauch-Tung-Striebel in whitened coordinates, where it inverts no covariance.

Each state is x = m ⊞ rootᵀ z, and z ~ N(0, I) given the readings so far. The forward pass stores
how each z depends on the next. That backward kernel never stretches, so the RTS pass never
magnifies rounding, as the textbook's gain does when Q or R is singular.
"""
