"""What the forward pass leaves in each row for the backward pass."""

from ssm.core.native import Matrix, Struct, kernel

from .._loop.table import read_state, write_state
from .history import History, pop_matrix, pop_symmetric, push_matrix, push_symmetric


class Link(Struct):
    """This step's x = mean ⊞ rootᵀ z, and the last step's z ~ N(shift + gainᵀ z, cov) given it."""

    mean: Matrix
    root: Matrix
    shift: Matrix
    gain: Matrix
    cov: Matrix
    own: bool = False
    """Set while `mean` and `root` are the smoother's own, and more precise than the filter's."""


def new_link(size: int) -> Link:
    root, gain, cov = (Matrix(size, size) for _ in range(3))
    return Link(mean=Matrix(1, size), root=root, shift=Matrix(1, size), gain=gain, cov=cov)


def link_length(size: int) -> int:
    """The numbers that a link adds to the history."""
    return size * (size + 1) * 3 // 2


@kernel
def write_link(link: Link, history: History, results: Matrix, row: int) -> None:
    """The mean and root wait in the place that the smoothed state will take."""
    write_state(link.mean, link.root, results, row)
    push_matrix(history, link.shift)
    push_matrix(history, link.gain)
    push_symmetric(history, link.cov, 0)


@kernel
def read_link(history: History, results: Matrix, row: int, link: Link) -> None:
    read_state(results, row, link.mean, link.root)
    pop_symmetric(history, link.cov, 0)
    pop_matrix(history, link.gain)
    pop_matrix(history, link.shift)
