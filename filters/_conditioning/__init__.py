"""Conditioning a Gaussian on a reading: what all updates and the smoother share."""
