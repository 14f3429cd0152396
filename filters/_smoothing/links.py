"""What the forward pass leaves in each row for the backward pass."""

from ssm.core.algebra.linalg import fill
from ssm.core.native import Matrix, Struct, kernel

from .._loop.table import MEAN, Table, read_row, write_row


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
    """The columns of a table's `links`: the shift, the diagonal of cov, and the gain."""
    return size * (size + 2)


@kernel
def write_link(link: Link, table: Table, row: int) -> None:
    """The triangles of root and cov share the place that the smoothed covariance will take."""
    size = link.mean.cols
    write_row(link.mean, table.results, row, MEAN)
    write_row(link.shift, table.links, row, 0)
    for i in range(size):
        table.links[row, size + i] = link.cov[i, i]
        for j in range(size):
            table.links[row, (i + 2) * size + j] = link.gain[i, j]
            shared = link.root[i, j] if i <= j else link.cov[i, j]
            table.results[row, MEAN + (i + 1) * size + j] = shared


@kernel
def read_link(table: Table, row: int, link: Link) -> None:
    size = link.mean.cols
    read_row(table.results, row, MEAN, size, link.mean)
    read_row(table.links, row, 0, size, link.shift)
    fill(link.root, size, size, 0.0)
    for i in range(size):
        link.cov[i, i] = table.links[row, size + i]
        for j in range(size):
            link.gain[i, j] = table.links[row, (i + 2) * size + j]
            shared = table.results[row, MEAN + (i + 1) * size + j]
            if i <= j:
                link.root[i, j] = shared
            else:
                link.cov[i, j] = link.cov[j, i] = shared
