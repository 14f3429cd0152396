# For type checkers in a checkout, where this package lies beside ssm. It is not installed.
from filters import *  # noqa: F403
