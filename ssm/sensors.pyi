# For type checkers in a checkout, where this package lies beside ssm. It is not installed.
from sensors import *  # noqa: F403
