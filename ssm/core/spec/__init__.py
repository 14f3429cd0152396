"""What is known of a part: what it declares, and what is guessed where it declares nothing.

Only this package asks what kind of object a part is. The filter reads the answers from a
`DynamicsSpec`, a `SensorSpec` and an `UpdateSpec`.
"""
